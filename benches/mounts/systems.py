"""peelfs and its peers, each over six disks in one directory, with two disks of redundancy where it has any."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from machine import attempt, image, run, wait_until

DISKS = 6


class System:
    """A filesystem under test. It leaves on `cleanup` whatever has to be undone."""

    name = ""
    #: What it can be asked to do, beyond holding files.
    can: frozenset[str] = frozenset()
    #: Mount options beside its usual ones.
    options = ""

    def __init__(self, root: Path, cleanup: ExitStack, mib: int) -> None:
        self.root, self.cleanup, self.disk_mib = root, cleanup, mib // 2 + 1024
        self.mnt = root / "mnt"
        self.mnt.mkdir(parents=True)
        cleanup.callback(shutil.rmtree, root)

    def create(self) -> None:
        raise NotImplementedError

    def mount(self, load: str) -> None:
        """Mounts it with the settings that suit `load` best."""
        raise NotImplementedError

    def unmount(self) -> None:
        run("umount", self.mnt)

    def sync(self) -> None:
        os.sync()

    def pull(self, count: int) -> None:
        """Takes the last `count` disks away while it is unmounted, and brings any others back."""
        raise NotImplementedError

    def prepare_rebuild(self) -> None:
        """Called with one disk pulled, before the clock starts."""

    def rebuild(self) -> None:
        raise NotImplementedError

    def scrub(self) -> None:
        raise NotImplementedError

    def hide(self, paths: list[Path], count: int) -> None:
        (self.root / "away").mkdir(exist_ok=True)
        for index, path in enumerate(paths):
            away = self.root / "away" / path.name
            source, target = (path, away) if index >= len(paths) - count else (away, path)
            if source.exists():
                source.rename(target)


class Peelfs(System):
    name = "peelfs"
    can = frozenset({"degrade", "rebuild", "scrub"})
    program = Path("peelfs")
    count = DISKS
    shape: tuple[str, ...] = ()

    def create(self) -> None:
        self.disks = [self.root / f"d{disk}" for disk in range(self.count)]
        run(self.program, "create", *self.shape, *self.disks)
        # An interrupted load may still have a file open.
        self.cleanup.callback(attempt, "umount", "--lazy", self.mnt)
        self.cleanup.callback(attempt, self.program, "unmount", "--force", self.mnt)

    def mount(self, load: str) -> None:
        run("env", f"PEELFS_STATE_DIR={self.root}/state", self.program, "mount", "-o", self.options, *self.disks, self.mnt)

    def unmount(self) -> None:
        run(self.program, "unmount", self.mnt)

    def sync(self) -> None:
        # The kernel does not pass a plain `sync` on to FUSE.
        run("sync", self.mnt)
        os.sync()

    def status(self) -> dict[str, Any]:
        return dict(json.loads(run(self.program, "status", self.mnt, "--json", allow=(0, 3))))

    def pull(self, count: int) -> None:
        self.hide(self.disks, count)

    def rebuild(self) -> None:
        run(self.program, "disk", "replace", self.mnt, self.disks[-1], self.disks[-1])

    def scrub(self) -> None:
        run(self.program, "scrub", self.mnt)


class Mergerfs(System):
    name = "mergerfs"

    def create(self) -> None:
        for disk in range(DISKS):
            (self.root / f"d{disk}").mkdir()
        self.cleanup.callback(attempt, "umount", self.mnt)

    def mount(self, load: str) -> None:
        options = "allow_other,use_ino,category.create=mfs,minfreespace=1M,cache.attr=120,cache.entry=120"
        options += ",cache.files=off" if load in ("write", "append", "random") else ",cache.files=auto-full"
        options += ",splice_read,splice_write,splice_move" if load == "read" else ""
        run("mergerfs", "-o", options, ":".join(f"{self.root}/d{disk}" for disk in range(DISKS)), self.mnt)
        if load == "read":
            device = self.mnt.stat().st_dev
            Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb").write_text("4096")


class Btrfs(System):
    name = "btrfs raid6"
    can = frozenset({"degrade", "rebuild", "scrub"})

    def attach(self, disk: int) -> str:
        self.loops[disk] = run("losetup", "-f", "--show", "--direct-io=on", self.root / f"{disk}.img")
        return self.loops[disk]

    def detach(self, disks: list[int]) -> None:
        for loop in [self.loops.pop(disk) for disk in disks if disk in self.loops]:
            attempt("btrfs", "device", "scan", "--forget", loop)
            run("losetup", "-d", loop)

    def create(self) -> None:
        self.loops: dict[int, str] = {}
        self.cleanup.callback(self.detach, list(range(DISKS + 1)))
        for disk in range(DISKS):
            image(self.root / f"{disk}.img", self.disk_mib)
            self.attach(disk)
        run("mkfs.btrfs", "-f", "-K", "-d", "raid6", "-m", "raid1c3", *self.loops.values())
        self.cleanup.callback(attempt, "umount", "--lazy", self.mnt)

    def mount(self, load: str) -> None:
        run("btrfs", "device", "scan", *self.loops.values())
        degraded = {DISKS: "", DISKS - 1: ",degraded"}.get(len(self.loops), ",degraded,ro")
        run("mount", "-o", f"noatime,nodiscard{degraded},{self.options}", self.loops[0], self.mnt)

    def pull(self, count: int) -> None:
        self.detach(list(range(DISKS - count, DISKS)))
        for disk in set(range(DISKS - count)) - set(self.loops):
            self.attach(disk)

    def prepare_rebuild(self) -> None:
        image(self.root / f"{DISKS}.img", self.disk_mib)
        self.attach(DISKS)

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-B", "-f", "-K", DISKS, self.loops[DISKS], self.mnt)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mnt)


class ZfsFuse(System):
    name = "zfs-fuse raidz2"
    can = frozenset({"degrade", "rebuild", "scrub"})
    pool = f"bench{os.getpid()}"

    def create(self) -> None:
        if run("pgrep", "-x", "zfs-fuse", allow=(0, 1)):
            raise SystemExit("zfs-fuse is running already; stop its service, or leave it out with --systems")
        settings = "-n --no-kstat-mount -m 1024 -a 3600 -e 3600 -o default_permissions,big_writes".split()
        daemon = subprocess.Popen(["zfs-fuse", *settings], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.cleanup.callback(daemon.wait)
        self.cleanup.callback(daemon.terminate)
        wait_until("zfs-fuse starts", lambda: subprocess.run(["zpool", "list"], capture_output=True).returncode == 0)
        self.images = [image(self.root / f"{disk}.img", self.disk_mib) for disk in range(DISKS)]
        run("zpool", "create", "-o", "cachefile=none", "-O", "atime=off", "-m", self.mnt, self.pool, "raidz2", *self.images)
        self.cleanup.callback(attempt, "zpool", "destroy", "-f", self.pool)
        self.unmount()

    def mount(self, load: str) -> None:
        run("zpool", "import", "-d", self.root, "-o", "cachefile=none", self.pool)

    def unmount(self) -> None:
        export = ["zpool", "export", self.pool]
        wait_until("the pool is exported", lambda: subprocess.run(export, capture_output=True).returncode == 0)

    def pull(self, count: int) -> None:
        self.hide(self.images, count)

    def finish(self) -> None:
        wait_until("zfs-fuse ends its job", lambda: " completed " in run("zpool", "status", self.pool))

    def prepare_rebuild(self) -> None:
        image(self.root / "new.img", self.disk_mib)

    def rebuild(self) -> None:
        run("zpool", "replace", self.pool, self.images[-1], self.root / "new.img")
        self.finish()

    def scrub(self) -> None:
        run("zpool", "scrub", self.pool)
        self.finish()


class Snapraid(System):
    """Four data disks and two of parity. It is not in the path of reads and writes, so only its jobs are timed."""

    name = "SnapRAID"
    can = frozenset({"rebuild", "scrub"})

    def create(self) -> None:
        self.disks = [self.root / f"d{disk}" for disk in range(DISKS)]
        for disk in self.disks:
            disk.mkdir()
            run("mkfs.ext4", "-q", "-E", "nodiscard", image(disk.with_suffix(".img"), self.disk_mib))
            loop = run("losetup", "-f", "--show", "--direct-io=on", disk.with_suffix(".img"))
            self.cleanup.callback(attempt, "losetup", "-d", loop)
            run("mount", loop, disk)
            self.cleanup.callback(attempt, "umount", disk)
        lines = [f"parity {self.disks[4]}/parity", f"2-parity {self.disks[5]}/parity"]
        lines += [f"content {disk}/content" for disk in (self.root, *self.disks[4:])]
        lines += [f"data d{index} {disk}" for index, disk in enumerate(self.disks[:4])]
        (self.root / "conf").write_text("\n".join(lines) + "\n")

    def snapraid(self, *words: str) -> None:
        run("snapraid", "-c", self.root / "conf", *words)

    def mount(self, load: str) -> None:
        pass

    def unmount(self) -> None:
        pass

    def pull(self, count: int) -> None:
        for disk in self.disks[:count]:
            (disk / "large").unlink()

    def rebuild(self) -> None:
        self.snapraid("-d", "d0", "fix")

    def scrub(self) -> None:
        self.snapraid("-p", "100", "-o", "0", "scrub")
