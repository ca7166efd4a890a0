#!/usr/bin/python3
"""Checks what the manual says of stores into a mapping, on a kernel whose munmap does not wait for the pages."""

import ctypes
import json
import mmap
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

POOL = Path("/srv/mapped")
FILE = POOL / "file"
DISKS = [f"/mnt/mapped-disks/{number}" for number in range(4)]
SIZE = 8 << 20

# Python's own mappings keep a descriptor, and closing that would write the pages back.
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
libc.msync.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
MS_SYNC = 4


def peelfs(*arguments: str | Path) -> bytes:
    ran = subprocess.run(["peelfs", *arguments], capture_output=True)
    if ran.returncode:
        sys.exit(f"peelfs {arguments}: {ran.stderr.decode()}")
    return ran.stdout


def mount() -> int:
    """Returns the daemon. No timed commit may save what the calls do not."""
    peelfs("mount", "-o", "commit=1h", *DISKS, POOL)
    return int(json.loads(peelfs("status", "--json", POOL))["pid"])


def fsync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def munmap(address: int) -> None:
    if libc.munmap(address, SIZE):
        sys.exit("munmap failed")


def crash(daemon: int) -> None:
    os.kill(daemon, signal.SIGKILL)
    while Path(f"/proc/{daemon}").exists():
        time.sleep(0.05)


def unmounted(address: int, daemon: int) -> None:
    """The daemon is held until `peelfs unmount` has begun, so the pages are still on their way."""
    os.kill(daemon, signal.SIGSTOP)
    resume = threading.Timer(3, os.kill, [daemon, signal.SIGCONT])
    resume.start()
    munmap(address)
    if not resume.is_alive():
        sys.exit("munmap waited for the daemon, which the manual says that this kernel does not")
    peelfs("unmount", POOL)


def msync_before(address: int, daemon: int) -> None:
    if libc.msync(address, SIZE, MS_SYNC):
        sys.exit("msync failed")
    munmap(address)
    crash(daemon)


def fsync_after(address: int, daemon: int) -> None:
    munmap(address)
    fsync(FILE)
    crash(daemon)


def commit_later(address: int, daemon: int) -> None:
    munmap(address)
    time.sleep(5)
    fsync(POOL)
    crash(daemon)


def still_mapped(address: int, daemon: int) -> None:
    fsync(POOL)
    crash(daemon)
    munmap(address)


def is_kept(ending: Callable[[int, int], None]) -> bool:
    daemon = mount()
    with open(FILE, "w+b") as file:
        file.truncate(SIZE)
        os.fsync(file)
        address = libc.mmap(None, SIZE, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, file.fileno(), 0)
    stored = os.urandom(SIZE)
    ctypes.memmove(address, stored, SIZE)
    ending(address, daemon)
    mount()
    kept = FILE.read_bytes() == stored
    peelfs("unmount", POOL)
    return kept


def main() -> None:
    POOL.mkdir()
    Path(DISKS[0]).parent.mkdir()
    peelfs("create", *DISKS)
    for ending, expected, claim in [
        (unmounted, True, "munmap does not wait for its pages, and `peelfs unmount` keeps them"),
        (msync_before, True, "msync, munmap and a crash keep the stores"),
        (fsync_after, True, "munmap, fsync of the file and a crash keep the stores"),
        (commit_later, True, "munmap, a commit 5 s later and a crash keep the stores"),
        (still_mapped, False, "a commit and a crash lose the stores if they are still mapped, as the manual warns"),
    ]:
        if is_kept(ending) != expected:
            sys.exit(f"it is not true that {claim}")
        print(f"mapping: {claim}")


if __name__ == "__main__":
    main()
