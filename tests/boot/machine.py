"""A virtual machine with six drives, a root shell on a serial port, and no network."""

import base64
import os
import re
import shutil
import socket
import subprocess
import time
from pathlib import Path

DRIVES = range(1, 7)
# Seconds of the host for a boot, a command or a shutdown.
PATIENCE = 600


class Failed(Exception):
    """A check did not hold."""


def check(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failed(otherwise)


def make_ext4(image: Path, size: str, *options: str) -> None:
    image.unlink(missing_ok=True)
    subprocess.run(["mkfs.ext4", "-q", *options, image, size], check=True, stdout=subprocess.DEVNULL)


class Machine:
    def __init__(self, work: Path, package: Path) -> None:
        self.work = work
        self.qemu: subprocess.Popen[bytes] | None = None
        root = work / "root"
        shutil.copytree(Path(__file__).with_name("guest"), root / "opt/guest", dirs_exist_ok=True)
        shutil.copy(root / "opt/guest/shell.service", root / "etc/systemd/system")
        shutil.copy(package, root / "opt/peelfs.deb")
        (root / "etc/fstab").write_text("")
        os.mkfifo(work / "console.in")
        make_ext4(work / "root.img", "2G", "-d", str(root))
        for drive in DRIVES:
            make_ext4(work / f"disk{drive}.img", "1G", "-L", f"disk{drive}")

    def boot(self, without: int | None = None) -> None:
        """Switches it on, and returns once the shell answers, which is before the drives are mounted."""
        kernel = (
            "root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet panic=-1 systemd.wants=shell.service"
            " systemd.show_status=1 systemd.status_unit_format=name mitigations=off nokaslr cryptomgr.notests"
        )
        # With icount the guest's clock follows its own work, so a busy host does not stretch the waits measured.
        command = "qemu-system-x86_64 -accel tcg -nic none -icount shift=0 -smp 1 -m 1536 -nodefaults -display none"
        command += " -no-reboot -serial pipe:console -serial unix:shell -serial file:progress -monitor unix:monitor"
        for name in ["root", *(f"disk{drive}" for drive in DRIVES)]:
            command += f" -drive if=none,id={name},file={name}.img,format=raw,cache=unsafe"
        command += " -device nvme,drive=root,serial=root"
        command += "".join(f" -device virtio-blk-pci,drive=disk{drive}" for drive in DRIVES if drive != without)
        (self.work / "console.out").write_bytes(b"")
        self.prompts_answered = 0
        with self._listen("shell") as shell, self._listen("monitor") as monitor:
            self.qemu = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *command.split(), "-kernel", "vmlinuz", "-append", kernel],
                cwd=self.work,
                stdin=subprocess.DEVNULL,
            )
            self.shell, self.monitor = shell.accept()[0], monitor.accept()[0]
        self.shell.settimeout(PATIENCE)
        self.answers = self.shell.makefile("rb")
        check(self.answers.readline() == b"ready\n", "the machine did not boot")

    def _listen(self, name: str) -> socket.socket:
        (self.work / name).unlink(missing_ok=True)
        listener = socket.create_server(str(self.work / name), family=socket.AF_UNIX)
        listener.settimeout(60)
        return listener

    def plug_in(self, drive: int) -> None:
        self.monitor.sendall(f"device_add virtio-blk-pci,drive=disk{drive}\n".encode())

    def run(self, script: str) -> str:
        """Runs a script under `bash -e`, and returns what it printed."""
        self.shell.sendall(base64.b64encode(script.encode()) + b"\n")
        answer = self.answers.readline()
        check(answer, f"the machine stopped during: {script}")
        code, _, encoded = answer.partition(b" ")
        output = base64.b64decode(encoded).decode(errors="replace").strip()
        check(code == b"0", f"exit code {code.decode()} from: {script}\n{output}")
        return output

    def until(self, condition: str) -> None:
        self.run(f"for _ in {{1..90}}; do if {condition}; then exit; fi; sleep 2; done; exit 1")

    def power_off(self) -> None:
        assert self.qemu
        self.shell.sendall(base64.b64encode(b"systemctl poweroff") + b"\n")
        self.qemu.wait(PATIENCE)
        self.cut_power()

    def cut_power(self) -> None:
        """Whatever the guest has not handed to its drives is gone."""
        if self.qemu:
            self.qemu.kill()
            self.qemu.wait()
            self.qemu = None

    def console(self) -> str:
        text = (self.work / "console.out").read_bytes().decode(errors="replace")
        return re.sub(r"\r|\x1b[\[\d;?]*[A-Za-z]", "", text)

    def answer(self, prompt: str, line: str) -> None:
        """Types a line on the console, once that has shown the prompt anew."""
        deadline = time.monotonic() + PATIENCE
        while self.console().count(prompt) <= self.prompts_answered:
            check(time.monotonic() < deadline, f"the console does not show: {prompt}")
            time.sleep(0.5)
        self.prompts_answered = self.console().count(prompt)
        # What is typed before the echo is off is thrown away.
        self.until("stty -a -F /dev/console | grep -w -- -echo")
        (self.work / "console.in").write_text(f"{line}\n")

    def progress(self) -> dict[str, int]:
        """The last number of each kind that the load has reported since the boot."""
        text = (self.work / "progress").read_text()
        return {kind: int(number) for kind, number in re.findall(r"(\w+) (\d+)\n", text)}

    def await_progress(self, kind: str, least: int) -> None:
        deadline = time.monotonic() + PATIENCE
        while self.progress().get(kind, 0) < least:
            check(time.monotonic() < deadline, f"the load has not {kind} {least} files")
            time.sleep(0.1)
