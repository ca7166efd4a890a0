"""Gathering films onto one disk each, on modelled hard drives that sleep."""

import argparse
import errno
import json
import os
import random
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from hard_drives import MB, rate
from machine import MIB, figure, print_table, run
from modelled import Drives, Pool
from systems import Peelfs

FILMS = 60
#: The seconds without a request after which a drive stops, and those that it takes to start.
SLEEP = {"STANDBY": "11", "SPIN_UP": "1"}


def write_films(pool: Pool, films: dict[Path, int]) -> None:
    noise = memoryview(os.urandom(max(films.values())))
    for film, size in films.items():
        film.parent.mkdir(exist_ok=True)
        with film.open("wb", buffering=0) as file:
            for at in range(0, size, MIB):
                file.write(noise[at : min(size, at + MIB)])
    pool.sync()


def fill(pool: Pool) -> int:
    """Writes until the pool is full, and returns how much that took."""
    noise = os.urandom(MIB)
    with (pool.mnt / "filler").open("wb", buffering=0) as file:
        try:
            while True:
                file.write(noise)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        os.fsync(file.fileno())
        return file.tell()


def figures(pool: Pool) -> Iterator[tuple[str, float]]:
    drives, chance = pool.drives, random.Random(1)
    films = {pool.mnt / f"series{at // 5}" / f"episode{at % 5}": chance.randrange(50 * MB, 150 * MB) for at in range(FILMS)}
    total, first = sum(films.values()), next(iter(films))

    def status() -> dict:
        return json.loads(run(pool.program, "status", pool.mnt, "--json"))

    def shards() -> int:
        return sum(disk["shard_bytes"] for disk in status()["disks"])

    def gathered() -> float:
        placement = status()["placement"]
        return 100 * placement["gathered_bytes"] / placement["wanted_bytes"]

    def written() -> float:
        return sum(drive.written for drive in drives.counts())

    def await_rest(quiet: float) -> None:
        """Until no drive has had a request for so many seconds."""
        before, since = drives.counts(), time.monotonic()
        while time.monotonic() - since < quiet:
            time.sleep(0.2)
            if before != (before := drives.counts()):
                since = time.monotonic()

    def play(how: str) -> Iterator[tuple[str, float]]:
        pool.remount_cold()
        run("sync", "-f", *pool.disks)
        await_rest(int(SLEEP["STANDBY"]) + 1)
        before = drives.counts()
        first.read_bytes()
        yield f"drives that a {how} film starts", sum(after.starts > then.starts for then, after in zip(before, drives.counts()))
        pool.remount_cold()
        yield f"read a {how} film, MB/s", rate(films[first] / MB, first.read_bytes)
        with drives.instant():
            drill = json.loads(run(pool.program, "drill", pool.mnt, "--lose", pool.disks[0], "--json"))
        yield f"bytes read to rebuild a {how} byte", drill["read_bytes"] / drill["rebuilt_bytes"]

    writing = rate(total / MB, lambda: write_films(pool, films))
    yield "write the films, MB/s", writing
    yield from play("striped")
    run(pool.program, "set", pool.mnt, "placement=one-disk")
    stored, before = shards(), written()
    gathering = rate(total / MB, lambda: run(pool.program, "rebalance", pool.mnt))
    yield "gather them, MB/s", gathering
    yield "gathering over writing", gathering / writing
    yield "times that a byte was written for it", (written() - before) / stored
    yield "space over that before", shards() / stored
    yield "gathered, %", gathered()
    yield "most memory of the daemon, MiB", pool.peak_mib()
    yield from play("gathered")

    with drives.instant():
        deleted, before, cost = chance.sample(list(films), FILMS // 10), written(), stored / total
        freed = sum(films[film] for film in deleted)
        for film in deleted:
            film.unlink()
        pool.sync()
        await_rest(4)
        yield "rewritten when a tenth is deleted, per byte of that", (written() - before) / cost / freed
        before = written()
        time.sleep(20)
        yield "written in 20 s of rest afterwards, MB", (written() - before) / MB
        filled = fill(pool)
        yield "rewritten once the pool is filled, per byte deleted", ((written() - before) / cost - filled) / freed
        (pool.mnt / "filler").unlink()
        yield "still gathered then, %", gathered()


def compare(directory: Path, options: argparse.Namespace) -> None:
    os.environ.update(SLEEP)
    results: dict[str, list[float]] = defaultdict(list)
    for _ in range(options.rounds):
        with ExitStack() as cleanup:
            drives = Drives(directory, cleanup, options.disks + 1, "2200M")
            with drives.instant():
                pool = Pool(drives, Peelfs.program, options.below, ["--tolerate", options.tolerate])
                pool.mount()
            for name, result in figures(pool):
                results[name].append(result)
                print(f"{name:55}{result:8.2f}", file=sys.stderr, flush=True)
    for name in SLEEP:
        del os.environ[name]
    print_table(["", "peelfs"], ([name, figure(of)] for name, of in results.items()))
