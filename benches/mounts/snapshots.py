"""What 1,000 snapshots of a million files cost, on peelfs and on btrfs."""

import os
import random
import shutil
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import loads
from machine import drop_caches, figure, print_table, run, seconds, wait_until
from scale import peak_memory
from systems import Btrfs, Peelfs, System

SNAPSHOTS = 1000
#: The files that are changed between two snapshots, and those that a load works on.
CHANGED, SAMPLE = 20, 5000
MIB = 256
#: What each filesystem is made to hold.
ROOM_MIB = {"plain": 5120, "snapshots": 8192}


class Trial:
    """One filesystem with a tree of files, which has or has not its snapshots."""

    def __init__(self, system: System, files: int) -> None:
        self.system, self.files, self.rounds, self.deletions = system, files, count(), count()
        system.create()
        system.mount("")
        self.top = system.mnt / "live"
        if isinstance(system, Peelfs):
            self.top.mkdir()
        else:
            run("btrfs", "subvolume", "create", self.top)
        loads.make_tree(self.top / "tree", files, 1024, 1000)
        loads.write(self.top / "large", MIB)
        self.peak = 0.0

    def sample(self, seed: int, size: int) -> list[Path]:
        numbers = random.Random(seed).sample(range(self.files), size)
        return [self.top / "tree" / str(number // 1000) / f"file{number}" for number in numbers]

    def take(self, name: str) -> None:
        if isinstance(self.system, Peelfs):
            run(self.system.program, "snapshot", "create", self.system.mnt, name)
        else:
            run("btrfs", "subvolume", "snapshot", "-r", self.top, self.system.mnt / name)

    def delete(self, name: str) -> None:
        """Returns when its space is free."""
        system = self.system
        if isinstance(system, Peelfs):
            run(system.program, "snapshot", "delete", system.mnt, name)
            wait_until("the snapshot is freed", lambda: not system.status()["snapshots"]["freeing"])
            return
        run("btrfs", "subvolume", "delete", "--commit-after", system.mnt / name)
        # Its cleaner would otherwise sleep for up to half a minute.
        while run("btrfs", "subvolume", "list", "-d", system.mnt):
            run("btrfs", "filesystem", "sync", system.mnt)
            time.sleep(0.02)

    def change(self, paths: list[Path]) -> None:
        for path in paths:
            descriptor = os.open(path, os.O_WRONLY)
            os.pwrite(descriptor, loads.NOISE[:1024], 0)
            os.close(descriptor)

    def scatter(self, path: Path) -> None:
        with path.open("r+b", buffering=0) as file:
            for page in random.Random(4).sample(range(MIB * 256), SAMPLE):
                os.pwrite(file.fileno(), loads.NOISE[: loads.PAGE], page * loads.PAGE)

    def cold(self) -> None:
        if isinstance(self.system, Peelfs):
            self.peak = max(self.peak, peak_memory(self.system))
        loads.cold(self.system, "")

    def rate(self, work: Callable[[], object]) -> float:
        self.cold()
        return SAMPLE / (seconds(work) + seconds(self.system.sync))

    def live_loads(self, has_snapshots: bool) -> Iterator[tuple[str, float]]:
        turn = next(self.rounds)
        drop_caches()
        yield "sequential write + fsync, MiB/s", loads.write(self.top / f"new{turn}", MIB)
        if has_snapshots:
            self.take(f"turn{turn}")
        self.cold()
        yield "cold sequential read, MiB/s", loads.read(self.top / "large")
        self.cold()
        yield "cold 4 KiB random reads a second", loads.read_randomly(self.top / "large")
        yield "random files read a second", self.rate(lambda: [path.read_bytes() for path in self.sample(-turn - 1, SAMPLE)])
        yield "new files a second", self.rate(lambda: loads.make_tree(self.top / f"more{turn}", SAMPLE, 1024))
        yield "random files overwritten a second", self.rate(lambda: self.change(self.sample(-turn - 100, SAMPLE)))
        yield "random 4 KiB overwrites a second", self.rate(lambda: self.scatter(self.top / f"new{turn}"))

    def take_all(self) -> list[float]:
        times = []
        for number in range(SNAPSHOTS):
            self.change(self.sample(number, CHANGED))
            times.append(seconds(lambda: self.take(str(number))))
        return times

    def doomed_sizes(self) -> list[int]:
        return [size for size in (10, 1000, 100_000) if size <= self.files]

    def deletion(self, changed: int) -> float:
        """The seconds that it takes to delete a snapshot that alone has so many files' bytes."""
        paths = self.sample(changed, changed)
        self.change(paths)
        self.take("doomed")
        self.change(paths)
        self.take(f"after{next(self.deletions)}")
        self.cold()
        return seconds(lambda: self.delete("doomed"))


def live_rows(plain: Trial, other: Trial, rounds: int) -> dict[str, str]:
    """Each share is of two runs that followed each other, and the two filesystems take turns at going first."""
    rates: dict[str, list[float]] = defaultdict(list)
    shares: dict[str, list[float]] = defaultdict(list)
    for turn in range(rounds):
        order = -1 if turn % 2 else 1
        for pair in zip(*[plain.live_loads(False), other.live_loads(True)][::order]):
            (title, without), (_, with_them) = pair[::order]
            rates[title].append(with_them)
            shares[title].append(with_them / without)
    return {title: f"{figure(rates[title])} ({statistics.median(shares[title]):.0%})" for title in rates}


def measure(kind: type[System], directory: Path, rounds: int, files: int) -> dict[str, str]:
    with ExitStack() as cleanup:
        # Two alike take turns, so that a machine whose speed drifts favours neither.
        plain, other = (Trial(kind(directory / name, cleanup, mib), files) for name, mib in ROOM_MIB.items())
        for number in range(SNAPSHOTS):
            plain.change(plain.sample(number, CHANGED))
            plain.system.sync()
        times = other.take_all()
        rows = live_rows(plain, other, rounds)
        rows["take the first and the last 100 snapshots, ms each"] = ", ".join(figure(1e3 * time for time in some) for some in (times[:100], times[-100:]))
        sizes = other.doomed_sizes()
        rows[f"delete one that alone has {', '.join(f'{size:,}' for size in sizes)} files, s"] = ", ".join(figure([other.deletion(size)]) for size in sizes)
        other.cold()
        return rows | {"most memory of the daemon, MiB": figure([other.peak]) if other.peak else ""}


def compare(directory: Path, rounds: int, files: int) -> None:
    if shutil.disk_usage(directory).free < 52 << 30:
        raise SystemExit(f"the images of btrfs need 52 GiB in {directory.parent}; make room, or give another --dir")
    columns = [measure(kind, directory, rounds, files) for kind in (Peelfs, Btrfs)]
    print_table(["", Peelfs.name, Btrfs.name], [[title, *(column[title] for column in columns)] for title in columns[0]])
