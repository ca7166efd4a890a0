"""Whether a job that is ten times as large costs more than ten times as much."""

import os
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from machine import MIB, print_table, run, seconds
from systems import Peelfs

PAGE = 4096
Timings = Iterator[tuple[str, float]]


def scatter(path: Path, pages: int) -> None:
    """Writes a file a page at a time in random order, so that each is an extent."""
    order, page = list(range(pages)), os.urandom(PAGE)
    random.Random(1).shuffle(order)
    with open(path, "wb", buffering=0) as file:
        for number in order:
            os.pwrite(file.fileno(), page, number * PAGE)
        os.fsync(file.fileno())


def clone(source: Path, target: Path) -> None:
    with open(source, "rb") as old, open(target, "wb") as new:
        while os.copy_file_range(old.fileno(), new.fileno(), 1 << 30):
            pass


def read(path: Path) -> None:
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while file.read(MIB):
            pass


def empty(pool: Peelfs) -> None:
    """Deletes every file, and waits until their space is free."""
    for path in pool.mnt.iterdir():
        path.unlink()
    while (space := os.statvfs(pool.mnt)).f_blocks > space.f_bfree:
        time.sleep(0.002)


def clone_twice(pool: Peelfs, extents: int) -> Timings:
    scatter(pool.mnt / "file", extents)
    clone(pool.mnt / "file", pool.mnt / "first")
    yield "clone a file of n extents for the second time", seconds(lambda: clone(pool.mnt / "file", pool.mnt / "second"))
    yield "delete the three", seconds(lambda: empty(pool))


def many_clones(pool: Peelfs, count: int) -> Timings:
    def make() -> None:
        for number in range(count):
            clone(pool.mnt / "file", pool.mnt / str(number))
            with open(pool.mnt / str(number), "r+b") as file:
                os.pwrite(file.fileno(), bytes(PAGE), 2 * number * PAGE)

    (pool.mnt / "file").write_bytes(os.urandom(8 * MIB))
    yield "make n clones of 8 MiB, and change a page of each", seconds(make)
    pool.sync()
    yield "delete them", seconds(lambda: empty(pool))


def many_extents(pool: Peelfs, extents: int) -> Timings:
    yield "write a file of n extents in random order", seconds(lambda: scatter(pool.mnt / "file", extents))
    yield "read it through", seconds(lambda: read(pool.mnt / "file"))
    yield "reshape it", seconds(lambda: run(pool.program, "reshape", pool.mnt, "--tolerate", "1"))


def timings(root: Path, job: Callable[[Peelfs, int], Timings], size: int) -> list[tuple[str, float]]:
    """Runs `job` on a new pool."""
    with ExitStack() as cleanup:
        pool = Peelfs(root, cleanup, 0)
        pool.create()
        pool.mount("")
        return list(job(pool, size))


def measure(directory: Path, extents: int) -> None:
    rows: list[list[str]] = []
    for job, size in [(clone_twice, 1000), (many_clones, 100), (many_extents, extents // 10)]:
        small, large = (timings(directory / "growth", job, n) for n in (size, 10 * size))
        for (what, few), (_, many) in zip(small, large):
            rows.append([what, f"{size:,}", f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    print_table(["job", "n", "s", "s for 10 n", "times as long"], rows)
