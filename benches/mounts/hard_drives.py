"""A NAS's loads on modelled hard drives, under peelfs and btrfs raid6."""

import argparse
import json
import os
import random
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path

from machine import MIB, figure, print_table, run, seconds
from modelled import MKFS, SLOWER, Btrfs, Drives, OnDrives, Pool
from systems import Peelfs

MB = 10**6
LARGE = 768 * MIB
PHOTOS = 120
PHOTO = 3 * MB
#: A film is played at 10 MB/s.
FILM_RATE = 10 * MB
Load = tuple[str, Callable[[], float]]


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("drives")
    group.add_argument("--disks", type=int, default=6)
    group.add_argument("--tolerate", default="2")
    group.add_argument("--below", choices=list(MKFS), default="ext4", help="the filesystem of peelfs's drives")
    group.add_argument("--refilled", action="store_true", help="first fill it, delete half, and fill it again")
    group.add_argument("--loads", type=lambda words: words.split(","), default=[""], help="time only those with one of these words")


def fio(system: OnDrives, side: str, unit: str, *words: str) -> float:
    said = run("fio", "--name=f", "--output-format=json", "--fallocate=none", "--group_reporting", f"--directory={system.mnt}", *words)
    return float(json.loads(said[said.index("{") :])["jobs"][0][side][unit]) * SLOWER / (MB if unit == "bw_bytes" else 1)


def rate(count: float, action: Callable[[], object]) -> float:
    return count * SLOWER / seconds(action)


def write_synced(path: Path, content: bytes) -> None:
    with path.open("wb", buffering=0) as file:
        file.write(content)
        os.fsync(file.fileno())


def longest_wait_of_film(system: OnDrives, job: Callable[[], None]) -> float:
    """Plays the large file while `job` runs, and returns the milliseconds of its slowest read."""
    longest = 0.0
    with ThreadPoolExecutor(1) as beside, (system.mnt / "large").open("rb", buffering=0) as film:
        running = beside.submit(job)
        while not running.done():
            took = seconds(lambda: film.read(MIB))
            longest = max(longest, took)
            time.sleep(max(0, MIB / FILM_RATE * SLOWER - took))
        running.result()
    return 1000 * longest / SLOWER


def copy_after_many_files(system: OnDrives) -> float:
    """Metadata, readahead and writes all take memory at once."""
    for folder in (system.mnt / f"folder{at}" for at in range(500)):
        folder.mkdir()
        for name in range(1000):
            (folder / str(name)).touch()
    return rate(LARGE / MB, lambda: run("dd", f"if={system.mnt}/large", f"of={system.mnt}/copy", "bs=1M", "conv=fsync"))


def loads(system: OnDrives, directory: Path) -> Iterator[Load]:
    """Each is run cold. Later ones use the files of those that begin with `write`."""
    one, four = (f"--size={LARGE}", "--filename=large"), (f"--size={LARGE // 4}", "--numjobs=4", "--bs=1M")
    photos, content = [system.mnt / f"photo{at}" for at in range(PHOTOS)], os.urandom(PHOTO)
    log = ("--filename=log", "--size=64M", "--create_on_open=1")
    yield "write one file, MB/s", lambda: fio(system, "write", "bw_bytes", *one, "--rw=write", "--bs=1M", "--end_fsync=1")
    yield "write four at once, MB/s", lambda: fio(system, "write", "bw_bytes", *four, "--rw=write", "--end_fsync=1")
    yield "read one file, MB/s", lambda: fio(system, "read", "bw_bytes", *one, "--rw=read", "--bs=1M", "--fadvise_hint=0")
    yield "read four at once, MB/s", lambda: fio(system, "read", "bw_bytes", *four, "--rw=read", "--fadvise_hint=0")
    yield "random reads of 4 KiB a second", lambda: fio(system, "read", "iops", *one, "--rw=randread", "--runtime=6")
    yield "random reads by 16 readers", lambda: fio(system, "read", "iops", *one, "--rw=randread", "--runtime=6", "--numjobs=16")
    yield "append and fsync, a second", lambda: fio(system, "write", "iops", *log, "--rw=write", "--fsync=1", "--runtime=6")
    yield "write photos of 3 MB, each synced, a second", lambda: rate(PHOTOS, lambda: [write_synced(path, content) for path in photos])
    shuffled = random.Random(1).sample(photos, PHOTOS // 2)
    yield "read photos in any order, a second", lambda: rate(len(shuffled), lambda: [path.read_bytes() for path in shuffled])

    long = ("--size=3G", "--filename=long", "--unlink=1", "--rw=write", "--bs=1M", "--end_fsync=1")
    if shutil.disk_usage(system.mnt).free > 4 << 30:
        yield "a file of 3 GiB written, MB/s", lambda: fio(system, "write", "bw_bytes", *long)

    tar = directory / "headers.tar"
    run("tar", "-cf", tar, "-C", "/usr", "include/linux", "include/c++")
    entries = len(run("tar", "-tf", tar).splitlines())
    yield "write headers by tar, files a second", lambda: rate(entries, lambda: (run("tar", "-xf", tar, "-C", system.mnt), system.sync()))
    yield "read headers by tar, files a second", lambda: rate(entries, lambda: run("sh", "-c", 'tar -c -C "$0" include | wc -c', system.mnt))

    steady: list[float] = []

    def rebuild(job: Callable[[], None]) -> float:
        """The MB/s of the whole command. Those of its middle four fifths, which a large pool would see, go into `steady`."""
        samples = [(time.monotonic(), sum(drive.written for drive in system.drives.counts()))]
        with ThreadPoolExecutor(1) as beside:
            running = beside.submit(job)
            while not running.done():
                wait([running], 0.02)
                samples.append((time.monotonic(), sum(drive.written for drive in system.drives.counts())))
            running.result()
        first, last = samples[0], samples[-1]
        start, end = (next(one for one in samples if one[1] - first[1] >= share * (last[1] - first[1])) for share in (0.1, 0.9))
        steady.append((end[1] - start[1]) / (end[0] - start[0]) * SLOWER / MB)
        return (last[1] - first[1]) / (last[0] - first[0]) * SLOWER / MB

    stored = sum(path.lstat().st_size for path in system.mnt.rglob("*"))
    yield "scrub, MB/s of files", lambda: rate(stored / MB, system.scrub)
    if isinstance(system, Pool):
        yield "longest wait of a film in a scrub, ms", lambda: longest_wait_of_film(system, system.scrub)
    system.unmount()
    system.pull()
    system.mount()
    if isinstance(system, Pool) and len(system.disks) > 8:
        yield "rebuild into free space, MB/s", lambda: rebuild(system.rebuild_into_free_space)
        yield "the middle of that rebuild into free space", steady.pop
        return
    yield "rebuild, MB/s onto the new drive", lambda: rebuild(system.rebuild)
    yield "the middle of that rebuild onto the new drive", steady.pop
    if isinstance(system, Pool) and system.spare in system.disks:
        system.unmount()
        system.spare = system.dead
        run("find", system.spare, "-mindepth", "1", "-delete")
        system.pull()
        system.mount()
        yield "longest wait of a film in a rebuild, ms", lambda: longest_wait_of_film(system, system.rebuild)
        yield "a copy after 500,000 new files, MB/s", lambda: copy_after_many_files(system)


def refill(system: OnDrives) -> None:
    """Fills it with files of 1 to 64 MiB, deletes half, and fills it up to the room that the loads need."""
    chance, noise, files = random.Random(2), os.urandom(64 * MIB), list[Path]()

    def fill(spare: int) -> None:
        while shutil.disk_usage(system.mnt).free > spare + len(noise):
            files.append(system.mnt / f"old{len(files)}")
            files[-1].write_bytes(memoryview(noise)[: int(MIB * 64 ** chance.random())])
        system.sync()

    fill(128 * MIB)
    for path in chance.sample(files, len(files) // 2):
        path.unlink()
    system.sync()
    fill(2 * LARGE + PHOTOS * PHOTO + 512 * MIB)
    if isinstance(system, Pool):
        # What is timed afterwards is not to meet the compaction that follows the deletions.
        written = None
        while written != (written := [drive.written for drive in system.drives.counts()]):
            time.sleep(4)


def measure(name: str, make: Callable[[Drives], OnDrives], directory: Path, options: argparse.Namespace) -> dict[str, float]:
    results = {"most memory of the daemon, MiB": 0.0}
    with ExitStack() as cleanup:
        drives = Drives(directory, cleanup, options.disks + 1, "2G" if options.refilled else "16G")
        with drives.instant():
            system = make(drives)
            system.mount()
            if options.refilled:
                refill(system)
        for load, action in loads(system, drives.root):
            if not any(word in load for word in options.loads) or (options.refilled and "copy" in load):
                if load.startswith("write"):
                    with drives.instant():
                        action()
                continue
            system.remount_cold()
            before, began, results[load] = drives.counts(), time.monotonic(), action()
            took, pairs = time.monotonic() - began, list(zip(before, drives.counts()))
            flushes, seeks, read, written, busy = ([after[at] - then[at] for then, after in pairs] for at in range(2, 7))
            peak = system.peak_mib()
            results["most memory of the daemon, MiB"] = max(results.pop("most memory of the daemon, MiB"), peak)
            print(
                f"{name:12}{load:45}{results[load]:7.1f} {sum(seeks):5.0f} seeks {sum(flushes):5.0f} flushes {sum(read) / MB:5.0f} MB read "
                f"{sum(written) / MB:5.0f} written, busiest drive {max(busy) / took:4.0%}, {peak:.0f} MiB, at {began:.1f} s",
                file=sys.stderr,
                flush=True,
            )
    return results


def compare(directory: Path, options: argparse.Namespace) -> None:
    if not all(map(shutil.which, ["fio", "mkfs.btrfs", "mkfs.xfs", "pkg-config"])) or not Path("/usr/include/fuse3").exists():
        run("apt-get", "install", "-y", "fio", "btrfs-progs", "xfsprogs", "pkg-config", "libfuse3-dev")

    def pool_of(program: Path) -> Callable[[Drives], OnDrives]:
        return lambda drives: Pool(drives, program, options.below, ["--tolerate", options.tolerate])

    systems = {"peelfs": pool_of(Peelfs.program)}
    if options.baseline:
        systems["baseline"] = pool_of(options.baseline)
    elif "btrfs" in (options.systems or ["btrfs"]):
        systems["btrfs raid6"] = Btrfs
    results: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(options.rounds):
        for name, make in systems.items():
            for load, result in measure(name, make, directory, options).items():
                results[load][name] += [result] if result else []
    print_table(["", *systems], ([load, *(figure(of[name]) if of[name] else "" for name in systems)] for load, of in results.items()))
