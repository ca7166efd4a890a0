"""Many users, small requests and a file that has been overwritten, beside btrfs and a FUSE filesystem that does nothing."""

import json
import os
import random
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import loads
import peers
from machine import MIB, attempt, drop_caches, figure, print_table, run, seconds, wait_until
from systems import Peelfs, System

PROJECT = Path(__file__).resolve().parents[2]
LARGE_MIB, READERS, WRITERS = 512, 16, 4
ROWS = {
    "readers": (f"{READERS} readers of random 4 KiB, reads a second", False),
    "reader": ("one such reader", False),
    "overwrite": ("overwrite a quarter of a file in random 4 KiB + fsync, MiB/s", False),
    "reread": ("read that file through afterwards, MiB/s", False),
    "small writes": ("one writer, 4 KiB a call + fsync, MiB/s", False),
    "untar": ("untar the C headers + sync, s", True),
    "copy": ("`cp -r` them + sync, s", True),
}


class Null(System):
    name = "FUSE alone"
    #: The file that its large one is read from, if any.
    stored: tuple[Path, ...] = ()

    def create(self) -> None:
        run("cargo", "build", "--release", "--example", "null_fuse", "--manifest-path", PROJECT / "Cargo.toml")

    def mount(self, load: str) -> None:
        self.daemon = subprocess.Popen([PROJECT / "target/release/examples/null_fuse", self.mnt, str(LARGE_MIB), *self.stored])
        self.cleanup.callback(self.daemon.wait)
        self.cleanup.callback(attempt, "umount", "--lazy", self.mnt)
        wait_until("null_fuse mounts", lambda: os.path.ismount(self.mnt))

    def unmount(self) -> None:
        super().unmount()
        self.daemon.wait()


class OneBlock(Null):
    """The least that a cold read can cost a pool: the trip, and reading and hashing the block."""

    name = "FUSE and one block"

    def create(self) -> None:
        super().create()
        self.stored = (self.root / "stored",)
        loads.write(self.stored[0], LARGE_MIB)


#: What shows the limits, beside the peers.
LIMITS: dict[str, type[System]] = {"null": Null, "block": OneBlock}


def read_together(path: Path) -> float:
    """Each reader has a part of the file, so that no page is read twice."""
    part = f"{LARGE_MIB // READERS}M"
    shape = [f"--numjobs={READERS}", f"--size={part}", f"--offset_increment={part}", "--io_size=12M", "--group_reporting"]
    report = run("fio", "--name=readers", f"--filename={path}", "--rw=randread", "--invalidate=0", "--output-format=json", *shape)
    return float(json.loads(report)["jobs"][0]["read"]["iops"])


def write_pages(path: Path, pages: list[int]) -> float:
    """Each gets the bytes that `loads.write` gives it."""
    noise = memoryview(loads.NOISE)

    def action() -> None:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
        for page in pages:
            start = page * loads.PAGE % len(noise)
            os.pwrite(descriptor, noise[start : start + loads.PAGE], page * loads.PAGE)
        os.fsync(descriptor)
        os.close(descriptor)

    return len(pages) * loads.PAGE / MIB / seconds(action)


def turn(system: System, headers: Path) -> Iterator[tuple[str, float]]:
    large, pages = system.mnt / "large", LARGE_MIB * MIB // loads.PAGE
    system.create()
    system.mount("")
    loads.write(large, LARGE_MIB)
    loads.cold(system, "random")
    yield "readers", read_together(large)
    loads.cold(system, "random")
    yield "reader", loads.read_randomly(large)
    if isinstance(system, OneBlock):
        return
    loads.cold(system, "write")
    yield "overwrite", write_pages(large, random.Random(5).sample(range(pages), pages // 4))
    if not isinstance(system, Null):
        loads.cold(system, "read")
        yield "reread", loads.read(large)
    loads.cold(system, "write")
    yield "small writes", write_pages(system.mnt / "log", list(range(pages // 4)))
    loads.cold(system, "tree")
    yield "untar", seconds(lambda: (run("tar", "-xf", headers / "include.tar", "-C", system.mnt), system.sync()))
    loads.cold(system, "tree")
    yield "copy", loads.copy_tree(system, headers / "include")


def fill_side_by_side(paths: list[Path]) -> None:
    """Each writer fills its part of a file, which may be all of it, 128 KiB at a time."""
    noise, part, step = memoryview(loads.NOISE), LARGE_MIB * MIB // WRITERS, 128 << 10

    def fill(writer: int) -> None:
        descriptor = os.open(paths[writer % len(paths)], os.O_WRONLY | os.O_CREAT)
        for offset in range(writer // len(paths) * part, (writer // len(paths) + 1) * part, step):
            os.pwrite(descriptor, noise[offset % len(noise) :][:step], offset)
        os.fsync(descriptor)
        os.close(descriptor)

    with ThreadPoolExecutor(WRITERS) as writers:
        list(writers.map(fill, range(WRITERS)))


def read_cold(pool: Peelfs, path: Path, pulled: int) -> tuple[float, float]:
    """The MiB a second, and the bytes fetched for each one of the file."""

    def fetched() -> int:
        return sum(int(disk["read_bytes"]) for disk in pool.status()["disks"])

    loads.cold(pool, "read", pulled)
    before = fetched()
    return loads.read(path), (fetched() - before) / path.stat().st_size


def side_by_side(directory: Path, rounds: int) -> None:
    titles = {0: "one writer", 1: f"{WRITERS} writers of one file", WRITERS: f"{WRITERS} writers of a file each"}
    found: dict[tuple[int, int], list[tuple[float, float]]] = defaultdict(list)
    for files in [*titles] * rounds:
        with ExitStack() as cleanup:
            pool = Peelfs(directory / "pool", cleanup, 0)
            pool.create()
            pool.mount("")
            drop_caches()
            paths = [pool.mnt / f"file{number}" for number in range(files or 1)]
            fill_side_by_side(paths) if files else loads.write(paths[0], LARGE_MIB)
            for pulled in (0, 2):
                found[files, pulled].append(read_cold(pool, paths[-1], pulled))

    def cells(runs: list[tuple[float, float]]) -> list[str]:
        return [figure(ratio for _, ratio in runs), figure(speed for speed, _ in runs)]

    header = ["peelfs: a file of", "bytes fetched a byte", "MiB/s", "the same with 2 disks gone", "MiB/s"]
    print_table(header, [[title, *cells(found[files, 0]), *cells(found[files, 2])] for files, title in titles.items()])


def copy_headers(headers: Path) -> None:
    run("cp", "-a", "/usr/include", headers)
    run("tar", "-cf", headers / "include.tar", "-C", headers, "include")


def compare(directory: Path, names: list[str], rounds: int) -> None:
    peers.install()
    kinds = {name: (peers.SYSTEMS | LIMITS)[name] for name in names}
    results: dict[tuple[str, str], list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as headers:
        copy_headers(Path(headers))
        for name in names * rounds:
            with ExitStack() as cleanup:
                for load, value in turn(kinds[name](directory / name, cleanup, 4 * LARGE_MIB), Path(headers)):
                    results[name, load].append(value)
    worst = ["the worst of those copies, s", *(figure([max(results[name, "copy"])]) if (name, "copy") in results else "" for name in names)]
    print(f"Median of {rounds}. In brackets: how many times as fast peelfs is.\n")
    print_table(["", *(kind.name for kind in kinds.values())], [*peers.compared(results, names, ROWS), worst])
    if "peelfs" in names:
        side_by_side(directory, min(rounds, 3))
