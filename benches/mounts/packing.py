"""What compression and encryption cost and save, beside a plain pool, btrfs and gocryptfs."""

import json
import os
import shutil
import statistics
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import loads
from machine import MIB, attempt, drop_caches, figure, print_table, run, seconds
from systems import Btrfs, Peelfs, System


class Lz4(Peelfs):
    name, options = "lz4", "compress=lz4"


class Zstd(Peelfs):
    name, options = "zstd", "compress=zstd"


class BtrfsZstd(Btrfs):
    name, options = "btrfs raid6, zstd:1", "compress=zstd:1"


class Encrypted(Peelfs):
    name = "encrypted"

    def create(self) -> None:
        key = self.root / "key"
        key.write_text("a key for the benchmark")
        self.shape, self.options = ("--encrypt", "--key-file", str(key)), f"key_file={key}"
        super().create()


class Gocryptfs(System):
    """On one plain directory, without redundancy."""

    name = "gocryptfs"

    def create(self) -> None:
        if not shutil.which("gocryptfs"):
            run("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", "gocryptfs")
        (self.root / "key").write_text("a key for the benchmark")
        (self.root / "d").mkdir()
        run("gocryptfs", "-init", "-q", "-passfile", self.root / "key", self.root / "d")
        self.cleanup.callback(attempt, "umount", self.mnt)

    def mount(self, load: str) -> None:
        # It would keep the pipes of `run` open.
        script = 'gocryptfs -q -nosyslog -passfile "$1/key" "$1/d" "$1/mnt" > /dev/null 2>&1'
        run("sh", "-c", script, "sh", self.root)


def write_text(path: Path, text: bytes, mib: int) -> float:
    def action() -> None:
        with path.open("wb", buffering=0) as file:
            for chunk in range(mib):
                file.write(memoryview(text)[chunk % (len(text) // MIB) * MIB :][:MIB])
            os.fsync(file.fileno())

    return mib / seconds(action)


def read_through(path: Path) -> float:
    with path.open("rb", buffering=0) as file:
        buffer = bytearray(MIB)
        return path.stat().st_size / MIB / seconds(lambda: [*iter(lambda: file.readinto(buffer), 0)])


def shard_bytes(pool: Peelfs) -> int:
    return sum(int(disk["shard_bytes"]) for disk in pool.status()["disks"])


def measure(system: System, text: bytes, mib: int) -> dict[str, float]:
    system.create()
    system.mount("")
    drop_caches()
    found = {"write noise + fsync, MiB/s": loads.write(system.mnt / "noise", mib)}
    loads.cold(system, "")
    found["read noise, MiB/s"] = loads.read(system.mnt / "noise")
    noise = shard_bytes(system) if isinstance(system, Peelfs) else 0
    drop_caches()
    found["write text + fsync, MiB/s"] = write_text(system.mnt / "text", text, mib)
    loads.cold(system, "")
    found["read text, MiB/s"] = read_through(system.mnt / "text")
    loads.cold(system, "")
    found["4 KiB random reads of text a second"] = loads.read_randomly(system.mnt / "text")
    if isinstance(system, Peelfs):
        found["shards of the noise, MiB"], found["shards of the text, MiB"] = noise / MIB, (shard_bytes(system) - noise) / MIB
        drill = json.loads(run(system.program, "drill", system.mnt, "--lose", system.disks[0], "--json"))
        found["bytes read to rebuild one"] = drill["read_bytes"] / drill["rebuilt_bytes"]
    return found


def some_text(directory: Path) -> bytes:
    run("tar", "-cf", directory / "headers.tar", "-C", "/usr", "include")
    return (directory / "headers.tar").read_bytes()


def compare(directory: Path, rounds: int, mib: int) -> None:
    text, kinds = some_text(directory), [Peelfs, Lz4, Zstd, BtrfsZstd, Encrypted, Gocryptfs]
    found: dict[str, dict[type[System], list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(rounds):
        for kind in kinds:
            with ExitStack() as cleanup:
                for title, value in measure(kind(directory / "system", cleanup, 2 * mib), text, mib).items():
                    found[title][kind].append(value)

    def cell(row: dict[type[System], list[float]], kind: type[System]) -> str:
        if kind is Peelfs or kind not in row:
            return figure(row[kind]) if kind in row else ""
        return f"{figure(row[kind])} ({statistics.median(row[kind]) / statistics.median(row[Peelfs]):.2f}×)"

    header = ["", "plain", *(kind.name for kind in kinds[1:])]
    print_table(header, [[title, *(cell(row, kind) for kind in kinds)] for title, row in found.items()])
