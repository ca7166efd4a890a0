"""A first backup, and one of a small change among many files, beside rsync and btrfs."""

import json
import os
import subprocess
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import loads
from machine import MIB, drop_caches, figure, print_table, run, seconds
from systems import Btrfs, Peelfs, System

Figures = dict[str, list[float]]
#: About the bytes that btrfs needs for each small file, with its three copies of the metadata.
BTRFS_FILE_LEN = 3000


def busy_seconds() -> float:
    """The processor time of the whole machine so far, so that daemons and the kernel's threads count."""
    user, nice, system, _, _, hard, soft = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + hard + soft) / os.sysconf("SC_CLK_TCK")


class Pair:
    """A source and a target of one kind, and a way from the one to the other."""

    name = ""
    kind: type[System] = Peelfs

    def __init__(self, directory: Path, cleanup: ExitStack, mib: int) -> None:
        self.source, self.target = (self.kind(directory / name, cleanup, mib) for name in ("source", "target"))
        for system in (self.source, self.target):
            system.create()
            system.mount("")
        self.top = self.source.mnt

    def send(self) -> None:
        """Brings the target durably up to date."""
        raise NotImplementedError

    def sent_bytes(self) -> int:
        """Those of the last `send`."""
        raise NotImplementedError

    def copy(self) -> Path:
        return self.target.mnt

    def cold(self) -> None:
        for system in (self.source, self.target):
            loads.cold(system, "")


class Backup(Pair):
    name = "peelfs backup"

    def send(self) -> None:
        self.said = run(Peelfs.program, "backup", self.top, self.target.mnt, "--json")

    def sent_bytes(self) -> int:
        return int(json.loads(self.said)["sent_bytes"])


class Rsync(Pair):
    name = "rsync -aHAX on peelfs"

    def send(self) -> None:
        self.said = run("rsync", "-aHAX", "--delete", "--stats", "--no-human-readable", f"{self.top}/", self.target.mnt)
        self.target.sync()

    def sent_bytes(self) -> int:
        return int(self.said.split("Total bytes sent: ")[1].split()[0])


class BtrfsSend(Pair):
    name = "btrfs send, raid6"
    kind = Btrfs

    def __init__(self, directory: Path, cleanup: ExitStack, mib: int) -> None:
        super().__init__(directory, cleanup, mib)
        self.top, self.sent = self.source.mnt / "live", 0
        run("btrfs", "subvolume", "create", self.top)

    def send(self) -> None:
        self.parent = ["-p", str(self.source.mnt / str(self.sent))] if self.sent else []
        self.sent += 1
        snapshot = self.source.mnt / str(self.sent)
        run("btrfs", "subvolume", "snapshot", "-r", self.top, snapshot)
        with subprocess.Popen(["btrfs", "-q", "send", *self.parent, snapshot], stdout=subprocess.PIPE) as sender:
            subprocess.run(["btrfs", "-q", "receive", self.target.mnt], stdin=sender.stdout, check=True)
        self.target.sync()

    def sent_bytes(self) -> int:
        """The stream is made again, so that counting it costs the timed run nothing."""
        again = ["btrfs", "-q", "send", *self.parent, str(self.source.mnt / str(self.sent))]
        return len(subprocess.run(again, capture_output=True, check=True).stdout)

    def copy(self) -> Path:
        return self.target.mnt / str(self.sent)


def first_backup(kind: type[Pair], directory: Path, mib: int, figures: Figures) -> None:
    with ExitStack() as cleanup:
        pair = kind(directory, cleanup, mib)
        drop_caches()
        written = loads.write(pair.top / "large", mib)
        pair.cold()
        slower = min(written, loads.read(pair.top / "large"))
        pair.cold()
        rate = mib / seconds(pair.send)
        loads.read(pair.copy() / "large")
        figures["first backup of a large file, MiB/s"].append(rate)
        figures["… as a share of the slower of its own read and write"].append(rate / slower)


def many_files(kind: type[Pair], directory: Path, files: int, rounds: int, figures: Figures) -> None:
    with ExitStack() as cleanup:
        pair = kind(directory, cleanup, 256 + files * BTRFS_FILE_LEN // MIB)
        made = seconds(lambda: (loads.make_tree(pair.top / "tree", files, 1024, 1000), pair.source.sync()))
        loads.write(pair.top / "image", 64)
        pair.cold()
        took = seconds(pair.send)
        figures[f"first backup of {files:,} files of 1 KiB, files a second"].append(files / took)
        figures["… as a share of the rate at which they were made"].append(made / took)
        for turn in range(rounds):
            (pair.top / "tree" / str(turn)).rename(pair.top / "tree" / f"renamed{turn}")
            with (pair.top / "image").open("r+b", buffering=0) as image:
                os.pwrite(image.fileno(), bytes([turn + 1]) * loads.PAGE, turn * MIB)
            pair.cold()
            before = busy_seconds()
            figures["then a renamed directory and 4 KiB, s"].append(seconds(pair.send))
            figures["… processor time of both ends, s"].append(busy_seconds() - before)
            figures["… KiB sent"].append(pair.sent_bytes() / 1024)
            if (pair.copy() / "image").read_bytes() != (pair.top / "image").read_bytes() or not (pair.copy() / "tree" / f"renamed{turn}").is_dir():
                raise SystemExit(f"{pair.name} did not bring the change")


def compare(directory: Path, tools: list[str], rounds: int, mib: int, files: int) -> None:
    kinds = [TOOLS[tool] for tool in tools]
    columns: list[Figures] = [defaultdict(list) for _ in kinds]
    for _ in range(rounds if mib else 0):
        for kind, figures in zip(kinds, columns):
            first_backup(kind, directory, mib, figures)
    for kind, figures in zip(kinds, columns if files else []):
        many_files(kind, directory, files, min(rounds, files // 1000), figures)
    print_table(["", *(kind.name for kind in kinds)], [[title, *(figure(column[title]) for column in columns)] for title in columns[0]])


TOOLS: dict[str, type[Pair]] = {"peelfs": Backup, "rsync": Rsync, "btrfs": BtrfsSend}
