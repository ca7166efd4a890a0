"""The usual loads. Each runs on one thread, and returns a rate or a time."""

import os
import random
from pathlib import Path

from machine import MIB, drop_caches, run, seconds
from systems import System

PAGE = 4096
NOISE = random.Random(1).randbytes(16 * MIB)


def cold(system: System, load: str, pulled: int | None = None) -> None:
    """Mounts it afresh, so that neither its own caches nor the kernel's hold anything."""
    system.unmount()
    if pulled is not None:
        system.pull(pulled)
    system.mount(load)
    drop_caches()


def write(path: Path, mib: int) -> float:
    def action() -> None:
        with path.open("wb", buffering=0) as file:
            for chunk in range(mib):
                file.write(memoryview(NOISE)[chunk % 16 * MIB :][:MIB])
            os.fsync(file.fileno())

    return mib / seconds(action)


def read(path: Path) -> float:
    def action() -> None:
        buffer = bytearray(MIB)
        with path.open("rb", buffering=0) as file:
            for chunk in range(mib):
                start = chunk % 16 * MIB
                if file.readinto(buffer) != MIB or buffer[:64] != NOISE[start : start + 64]:
                    raise SystemExit(f"{path} did not read back as it was written")

    mib = path.stat().st_size // MIB
    return mib / seconds(action)


def read_randomly(path: Path, count: int = 10_000) -> float:
    pages = random.Random(2).sample(range(path.stat().st_size // PAGE), count)
    with path.open("rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        return count / seconds(lambda: [len(os.pread(file.fileno(), PAGE, page * PAGE)) for page in pages])


def append(path: Path, count: int = 2000) -> float:
    def action() -> None:
        with path.open("ab", buffering=0) as file:
            for page in range(count):
                file.write(NOISE[page * PAGE : (page + 1) * PAGE])
                os.fsync(file.fileno())

    return count / seconds(action)


def make_tree(root: Path, files: int, size: int = PAGE, each: int = 100) -> None:
    for number in range(files):
        directory = f"{root}/{number // each}"
        if number % each == 0:
            os.makedirs(directory)
        descriptor = os.open(f"{directory}/file{number}", os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(descriptor, NOISE[number : number + size])
        os.close(descriptor)


def copy_tree(system: System, source: Path) -> float:
    return seconds(lambda: (run("cp", "-r", source, system.mnt / "tree"), system.sync()))


def walk(root: Path) -> float:
    return seconds(lambda: run("find", root, "-fls", "/dev/null"))
