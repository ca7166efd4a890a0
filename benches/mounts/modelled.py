"""Loop devices on modelled hard drives (drives.c), and peelfs and btrfs on those."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from machine import attempt, drop_caches, run, wait_until

#: The model's times are stretched by this, so that two cores keep up with six drives. Figures are scaled back.
SLOWER = float(os.environ.setdefault("SLOWER", "2"))
MKFS = {"ext4": ["mkfs.ext4", "-q", "-m0", "-Enodiscard,assume_storage_prezeroed=1"], "xfs": ["mkfs.xfs", "-q", "-K"]}


class Counts(NamedTuple):
    """What one drive has done."""

    reads: float
    writes: float
    flushes: float
    seeks: float
    read: float
    written: float
    busy: float
    starts: float


class Drives:
    """They keep their bytes in /dev/shm."""

    def __init__(self, directory: Path, cleanup: ExitStack, count: int, size: str) -> None:
        self.root = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=directory)))
        memory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        self.cleanup, self.model, images = cleanup, self.folder("model"), [memory / str(at) for at in range(count)]
        flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
        run("gcc", "-O2", "-o", self.root / "drives", Path(__file__).with_name("drives.c"), *flags, "-lpthread")
        run("truncate", "-s", size, *images)
        # It must outlive Ctrl-C, or the filesystems on it could not be unmounted.
        server = subprocess.Popen([self.root / "drives", self.model, *images], start_new_session=True)
        cleanup.callback(server.wait, 60)
        cleanup.callback(attempt, "umount", "--lazy", self.model)
        wait_until("the model is mounted", lambda: os.path.ismount(self.model))
        self.loops: list[str] = []
        for at in range(count):
            self.loops.append(run("losetup", "-f", "--show", "--direct-io=on", self.model / str(at)))
            cleanup.callback(attempt, "losetup", "-d", self.loops[at])
            Path(f"/sys/block/{Path(self.loops[at]).name}/queue/rotational").write_text("1")

    def folder(self, name: str) -> Path:
        (self.root / name).mkdir()
        return self.root / name

    def format(self, filesystem: str) -> list[Path]:
        """Mounts a new filesystem on each."""
        for at, loop in enumerate(self.loops):
            run(*MKFS[filesystem], loop)
            run("mount", "-o", "noatime", loop, self.folder(f"d{at}"))
            self.cleanup.callback(attempt, "umount", "--lazy", self.root / f"d{at}")
        return [self.root / f"d{at}" for at in range(len(self.loops))]

    def counts(self) -> list[Counts]:
        return [Counts(*map(float, line.split())) for line in (self.model / "counts").read_text().splitlines()]

    @contextmanager
    def instant(self) -> Iterator[None]:
        """Meanwhile the drives take no time."""
        with (self.model / "counts").open("r+b", buffering=0) as control:
            control.write(b"1")
            try:
                yield
            finally:
                control.write(b"0")


class OnDrives:
    """A filesystem on all the drives but the last, which is the spare."""

    def __init__(self, drives: Drives) -> None:
        self.drives, self.mnt = drives, drives.folder("mnt")

    def mount(self) -> None:
        raise NotImplementedError

    def unmount(self) -> None:
        raise NotImplementedError

    def scrub(self) -> None:
        raise NotImplementedError

    def pull(self) -> None:
        """Takes one drive away while it is unmounted."""
        raise NotImplementedError

    def rebuild(self) -> None:
        """Onto the spare."""
        raise NotImplementedError

    def peak_mib(self) -> float:
        """The most memory of its daemon, if it has one."""
        return 0

    def sync(self) -> None:
        run("sync", self.mnt)
        run("sync", "-f", self.mnt)

    def remount_cold(self) -> None:
        with self.drives.instant():
            self.unmount()
            drop_caches()
        self.mount()


class Pool(OnDrives):
    def __init__(self, drives: Drives, program: Path, filesystem: str, shape: Sequence[str]) -> None:
        super().__init__(drives)
        self.program, (*self.disks, self.spare) = program, drives.format(filesystem)
        run(program, "create", *shape, *self.disks)
        drives.cleanup.callback(attempt, "umount", "--lazy", self.mnt)
        drives.cleanup.callback(attempt, program, "unmount", "--force", self.mnt)

    def mount(self) -> None:
        state = f"PEELFS_STATE_DIR={self.drives.root}/state"
        run("env", state, self.program, "mount", "-o", "rebuild_after=off", *self.disks, self.mnt)

    def unmount(self) -> None:
        run(self.program, "unmount", self.mnt)

    def scrub(self) -> None:
        run(self.program, "scrub", self.mnt)

    def pull(self) -> None:
        self.dead = self.disks.pop()

    def rebuild(self) -> None:
        run(self.program, "disk", "replace", self.mnt, self.dead, self.spare)
        self.disks.append(self.spare)

    def rebuild_into_free_space(self) -> None:
        run(self.program, "repair", self.mnt, allow=(0, 3))

    def peak_mib(self) -> float:
        daemon = json.loads(run(self.program, "status", self.mnt, "--json", allow=(0, 3)))["pid"]
        return int(Path(f"/proc/{daemon}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


class Btrfs(OnDrives):
    def __init__(self, drives: Drives) -> None:
        super().__init__(drives)
        run("mkfs.btrfs", "-f", "-K", "-d", "raid6", "-m", "raid1c3", *drives.loops[:-1])
        run("btrfs", "device", "scan", *drives.loops[:-1])
        drives.cleanup.callback(attempt, "umount", self.mnt)

    def mount(self) -> None:
        run("mount", "-o", "noatime,nodiscard,degraded", self.drives.loops[0], self.mnt)

    def unmount(self) -> None:
        run("umount", self.mnt)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mnt)

    def pull(self) -> None:
        run("wipefs", "-a", self.drives.loops[-2])
        run("btrfs", "device", "scan", "--forget", self.drives.loops[-2])

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-B", "-f", "-K", len(self.drives.loops) - 1, self.drives.loops[-1], self.mnt)
