"""What folders' settings cost: small files beside 1,000 of them, and setting one on very many files."""

import os
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import loads
from machine import figure, print_table, run, seconds
from systems import Peelfs

FOLDERS = 1000
SMALL_FILES = 20_000
ROOM_MIB = 8192


def new_pool(root: Path, cleanup: ExitStack) -> Peelfs:
    pool = Peelfs(root, cleanup, ROOM_MIB)
    pool.create()
    pool.mount("")
    for number in range(FOLDERS):
        (pool.mnt / "homes" / str(number)).mkdir(parents=True)
    return pool


def small_files(pool: Peelfs, turn: int) -> Iterator[tuple[str, float]]:
    """Each file goes to another folder than the one before, which is the worst order."""
    paths = [f"{pool.mnt}/homes/{number % FOLDERS}/{turn}-{number}" for number in range(SMALL_FILES)]

    def create(path: str) -> None:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(descriptor, loads.NOISE[: loads.PAGE])
        os.close(descriptor)

    def rate(work: Callable[[str], object]) -> float:
        return SMALL_FILES / seconds(lambda: ([work(path) for path in paths], pool.sync()))

    yield "new 4 KiB files a second", rate(create)
    loads.cold(pool, "")
    yield "cold reads of them a second", rate(lambda path: Path(path).read_bytes())
    yield "deletions a second", rate(os.unlink)


def beside_folders(directory: Path, rounds: int) -> None:
    with ExitStack() as cleanup:
        plain, other = new_pool(directory / "plain", cleanup), new_pool(directory / "folders", cleanup)
        run(other.program, "set", other.mnt / "homes", "quota=1T")
        for number in range(FOLDERS):
            run(other.program, "set", other.mnt / "homes" / str(number), "quota=1G")
        rates: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for turn in range(rounds):
            order = -1 if turn % 2 else 1
            for pair in zip(*[small_files(plain, turn), small_files(other, turn)][::order]):
                (title, without), (_, with_them) = pair[::order]
                rates[title].append((without, with_them))
    rows = [[title, *map(figure, zip(*pairs)), f"{statistics.median(b / a for a, b in pairs):.0%}"] for title, pairs in rates.items()]
    print_table(["", "no settings", f"{FOLDERS:,} nested quotas", "share"], rows)


def delays(path: Path, goes_on: Callable[[], bool]) -> list[float]:
    """The milliseconds that each of a series of small writes takes."""
    times: list[float] = []
    with path.open("wb", buffering=0) as file:
        while not times or goes_on():
            times.append(1e3 * seconds(lambda: file.write(loads.NOISE[: loads.PAGE])))
            time.sleep(0.002)
    return times


def setting_one(directory: Path, files: int) -> None:
    with ExitStack() as cleanup:
        pool = new_pool(directory / "large", cleanup)
        tree = pool.mnt / "tree"
        loads.make_tree(tree, files, 1024, 1000)
        loads.cold(pool, "")
        began = time.monotonic()
        with subprocess.Popen([pool.program, "set", tree, "quota=1T"]) as setting:
            during = delays(pool.mnt / "during", lambda: setting.poll() is None)
        took, stat = time.monotonic() - began, os.statvfs(tree)
        if setting.returncode != 0 or stat.f_blocks - stat.f_bfree != -(-files * 1024 // stat.f_frsize):
            raise SystemExit("the quota does not count the files that were there")
        end = time.monotonic() + min(took, 10)
        idle = delays(pool.mnt / "idle", lambda: time.monotonic() < end)
    print(f"Setting a quota on {files:,} files took {figure([took])} s.\n")
    percentiles = [[title, *(figure([sorted(times)[int(share * (len(times) - 1))]]) for share in (0.5, 0.99, 1))] for title, times in (("meanwhile", during), ("afterwards", idle))]
    print_table(["another program's 4 KiB write, ms", "median", "99th percentile", "longest"], percentiles)


def compare(directory: Path, rounds: int, files: int) -> None:
    beside_folders(directory, rounds)
    setting_one(directory, files)
