"""peelfs against itself: more files, more bytes, more disks, and a scrub in the way."""

import mmap
import os
import random
import shutil
import statistics
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import loads
from machine import MIB, drop_caches, figure, print_table, run, seconds
from systems import Peelfs

#: The disks, t and r of the wide pools.
SHAPES = [(6, 2, 4), (14, 2, 6), (14, 4, 4), (24, 2, 6), (24, 4, 6)]


def peak_memory(pool: Peelfs) -> float:
    lines = Path(f"/proc/{pool.status()['pid']}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def pool_in(directory: Path, cleanup: ExitStack, disks: int = 6, *shape: str) -> Peelfs:
    pool = Peelfs(directory / "peelfs", cleanup, 0)
    pool.count, pool.shape = disks, shape
    pool.create()
    pool.mount("")
    return pool


def many_files(pool: Peelfs, files: int) -> dict[str, float]:
    each, tree = 1e6 / files, pool.mnt / "tree"
    found = {"create a file of 1 KiB, µs": each * seconds(lambda: (loads.make_tree(tree, files, 1024, 1000), pool.sync()))}
    peak = peak_memory(pool)
    pool.unmount()
    drop_caches()
    found["cold mount with a current index, s"] = seconds(lambda: pool.mount(""))
    drop_caches()
    numbers = random.Random(3).sample(range(files), 10_000)
    paths = [tree / str(number // 1000) / f"file{number}" for number in numbers]
    found["read a random file, cold, µs"] = 100 * seconds(lambda: [path.read_bytes() for path in paths])
    walks = []
    for _ in range(3):
        drop_caches()
        walks.append(loads.walk(tree))
    found["`find -ls`, µs a file"] = each * statistics.median(walks)
    peak = max(peak, peak_memory(pool))
    pool.unmount()
    shutil.rmtree(pool.root / "state")
    found["mount without the index, µs a file"] = each * seconds(lambda: pool.mount(""))
    found["delete, µs a file"] = each * seconds(lambda: (run("rm", "-r", tree), pool.sync()))
    return found | {"most memory of the daemon, MiB": max(peak, peak_memory(pool))}


def many_bytes(pool: Peelfs, gib: int) -> dict[str, float]:
    large = pool.mnt / "large"
    drop_caches()
    found = {"sequential write + fsync, MiB/s": loads.write(large, gib * 1024)}
    drop_caches()
    found["cold sequential read, MiB/s"] = loads.read(large)
    peak = peak_memory(pool)
    pool.unmount()
    found["mount, s"] = seconds(lambda: pool.mount(""))
    drop_caches()
    found["cold 4 KiB random reads a second"] = loads.read_randomly(large)
    return found | {"most memory of the daemon, MiB": max(peak, peak_memory(pool))}


def plain_files(directory: Path, gib: int) -> float:
    """Writes what the six disks of a pool get for so much data, as six files side by side."""
    paths = [directory / f"plain{disk}" for disk in range(6)]
    drop_caches()
    with ThreadPoolExecutor(len(paths)) as writers:
        took = seconds(lambda: list(writers.map(lambda path: loads.write(path, gib * 256), paths)))
    for path in paths:
        path.unlink()
    return gib * 1024 / took


def synced_files(directory: Path, gib: int) -> float:
    """The same as a pool must write them: two at a time for each disk, each of 8 MiB and synced with its name."""
    shard = mmap.mmap(-1, 8 * MIB, flags=mmap.MAP_PRIVATE)
    shard.madvise(mmap.MADV_HUGEPAGE)
    shard.write(loads.NOISE[: len(shard)])
    disks = [directory / f"synced{disk}" for disk in range(6)]

    def write(number: int) -> None:
        disk = disks[number % len(disks)]
        file, names = os.open(disk / str(number), os.O_WRONLY | os.O_CREAT | os.O_DIRECT), os.open(disk, os.O_RDONLY)
        if os.write(file, shard) != len(shard):
            raise SystemExit(f"{directory} is full; name another with --dir")
        os.fdatasync(file)
        os.fsync(names)
        os.close(file)
        os.close(names)

    for disk in disks:
        disk.mkdir()
    drop_caches()
    with ThreadPoolExecutor(2 * len(disks)) as writers:
        took = seconds(lambda: list(writers.map(write, range(len(disks) * gib * 256 * MIB // len(shard)))))
    for disk in disks:
        shutil.rmtree(disk)
    return gib * 1024 / took


def print_pair(titles: list[str], small: dict[str, float], large: dict[str, float]) -> None:
    rows = [[name, figure([small[name]]), figure([large[name]]), f"{large[name] / small[name]:.2f}"] for name in small]
    print_table(["", *titles, "ratio"], rows)


def files(directory: Path) -> None:
    found = []
    for count in (100_000, 1_000_000):
        with ExitStack() as cleanup:
            found.append(many_files(pool_in(directory, cleanup), count))
    print_pair(["100,000 files", "1,000,000 files"], *found)


def size(directory: Path) -> None:
    found = []
    for gib in (2, 20):
        with ExitStack() as cleanup:
            found.append(many_bytes(pool_in(directory, cleanup), gib))
        plain, synced = plain_files(directory, gib), synced_files(directory, gib)
        written = found[-1]["sequential write + fsync, MiB/s"]
        found[-1] |= {
            "the same raw bytes as plain files, MiB/s of data": plain,
            "peelfs over those": written / plain,
            "the same as files of 8 MiB that are each synced": synced,
            "peelfs over these": written / synced,
        }
    print_pair(["2 GiB", "20 GiB"], *found)


def write_and_read(directory: Path, mib: int, disks: int, t: int, r: int) -> dict[str, float]:
    with ExitStack() as cleanup:
        pool = pool_in(directory, cleanup, disks, "--tolerate", str(t), "--locality", str(r))
        drop_caches()
        written = loads.write(pool.mnt / "large", mib)
        loads.cold(pool, "read")
        return {"write": written, "read": loads.read(pool.mnt / "large")}


def wide(directory: Path, rounds: int, mib: int) -> None:
    results: dict[tuple[int, str], list[float]] = defaultdict(list)
    for index, shape in [*enumerate(SHAPES)] * rounds:
        for load, speed in write_and_read(directory, mib, *shape).items():
            results[index, load].append(speed)

    def cell(index: int, load: str) -> str:
        ratio = statistics.median(results[index, load]) / statistics.median(results[0, load])
        return f"{figure(results[index, load])} ({ratio:.2f}×)"

    rows = [[f"{disks} disks, t={t}, r={r}", cell(index, "write"), cell(index, "read")] for index, (disks, t, r) in enumerate(SHAPES)]
    print_table(["", "write + fsync, MiB/s", "cold read, MiB/s"], rows)


def pool_to_scrub(directory: Path, cleanup: ExitStack, mib: int) -> Peelfs:
    pool = pool_in(directory, cleanup)
    loads.write(pool.mnt / "large", 2 * mib)
    loads.write(pool.mnt / "other", 4 * mib)
    return pool


def read_beside(pool: Peelfs, scrubbing: bool) -> float:
    loads.cold(pool, "read")
    if scrubbing:
        run(pool.program, "scrub", pool.mnt, "--detach")
    speed = loads.read(pool.mnt / "large")
    if scrubbing:
        if not pool.status()["jobs"]:
            raise SystemExit("the scrub ended before the reader did; use a larger --mib")
        pool.scrub()
    return speed


def scrub(directory: Path, rounds: int, mib: int) -> None:
    speeds: dict[bool, list[float]] = defaultdict(list)
    with ExitStack() as cleanup:
        pool = pool_to_scrub(directory, cleanup, mib)
        for scrubbing in [False, True] * rounds:
            speeds[scrubbing].append(read_beside(pool, scrubbing))
    kept = statistics.median(speeds[True]) / statistics.median(speeds[False])
    print_table(["reader alone, MiB/s", "beside a scrub, MiB/s", "kept"], [[figure(speeds[False]), figure(speeds[True]), f"{kept:.0%}"]])
