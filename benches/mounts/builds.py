"""Two builds of peelfs take turns at the loads of a suite, to show what a change has cost."""

import statistics
import tempfile
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import aged
import buckets
import loads
import packing
import peers
import scale
import snapshots
from bucket_systems import PeelfsOnBuckets
from gateway import Gateway
from machine import figure, print_table
from systems import Peelfs

Figures = dict[str, float]
#: One round of one build. It leaves on the stack what has to be undone before the next.
Round = Callable[[ExitStack], Figures]


class Suites:
    """Each method prepares a suite in a directory, and gives the round that either build then runs."""

    def __init__(self, directory: Path, cleanup: ExitStack, options: Namespace) -> None:
        self.directory, self.cleanup, self.options = directory, cleanup, options

    def pool(self, cleanup: ExitStack) -> Peelfs:
        return Peelfs(self.directory / "peelfs", cleanup, 0)

    def in_memory(self) -> Path:
        return Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))

    def lasting(self, make: Callable[[Path], Callable[[], Figures]]) -> Round:
        """For a pool that takes long to fill. Each build makes its own in its first round, and keeps it."""
        rounds: dict[Path, Callable[[], Figures]] = {}

        def one(_: ExitStack) -> Figures:
            if Peelfs.program not in rounds:
                rounds[Peelfs.program] = make(self.directory / f"build{len(rounds)}")
            return rounds[Peelfs.program]()

        return one

    def peers(self) -> Round:
        loads.make_tree(tree := self.in_memory(), 10_000)
        return lambda cleanup: {peers.ROWS[load][0]: value for load, value in peers.turn(self.pool(cleanup), self.options.mib, tree)}

    def aged(self) -> Round:
        peers.install()
        aged.copy_headers(headers := self.in_memory())
        return lambda cleanup: {aged.ROWS[load][0]: value for load, value in aged.turn(self.pool(cleanup), headers)}

    def files(self) -> Round:
        return lambda cleanup: scale.many_files(scale.pool_in(self.directory, cleanup), self.options.files)

    def size(self) -> Round:
        def at(gib: int) -> Figures:
            with ExitStack() as cleanup:
                return scale.many_bytes(scale.pool_in(self.directory, cleanup), gib)

        return lambda _: {f"{gib} GiB: {title}": value for gib in (2, 20) for title, value in at(gib).items()}

    def wide(self) -> Round:
        return lambda _: {
            f"{disks} disks, t={t}, r={r}: {load}, MiB/s": speed
            for disks, t, r in scale.SHAPES
            for load, speed in scale.write_and_read(self.directory, self.options.mib, disks, t, r).items()
        }

    def scrub(self) -> Round:
        def make(directory: Path) -> Callable[[], Figures]:
            pool = scale.pool_to_scrub(directory, self.cleanup, self.options.mib)
            return lambda: {"reader alone, MiB/s": scale.read_beside(pool, False), "beside a scrub, MiB/s": scale.read_beside(pool, True)}

        return self.lasting(make)

    def packing(self) -> Round:
        text, kinds = packing.some_text(self.directory), [Peelfs, packing.Lz4, packing.Zstd, packing.Encrypted]

        def of(kind: type[Peelfs]) -> Figures:
            with ExitStack() as cleanup:
                return packing.measure(kind(self.directory / "peelfs", cleanup, 0), text, self.options.mib)

        return lambda _: {f"{kind.name}: {title}": value for kind in kinds for title, value in of(kind).items()}

    def snapshots(self) -> Round:
        def make(directory: Path) -> Callable[[], Figures]:
            trial = snapshots.Trial(Peelfs(directory, self.cleanup, 0), self.options.files)
            sizes = trial.doomed_sizes()

            def deletions(sizes: list[int]) -> Figures:
                return {f"delete one that alone has {size:,} files, s": trial.deletion(size) for size in sizes}

            # These take too long to repeat.
            once = {"take a snapshot, ms": 1e3 * statistics.median(trial.take_all())} | deletions(sizes[2:])

            def one() -> Figures:
                found = dict(trial.live_loads(True)) | deletions(sizes[:2])
                trial.cold()
                return found | once | {"most memory of the daemon so far, MiB": trial.peak}

            return one

        return self.lasting(make)

    def buckets(self) -> Round:
        gateway, mib, tree = Gateway(self.directory, self.cleanup), self.options.bucket_mib, self.in_memory()
        loads.make_tree(tree, self.options.bucket_files)

        def one(last: ExitStack) -> Figures:
            found: Figures = {}
            for route, endpoint in buckets.routes_to(gateway).items():
                with ExitStack() as cleanup:
                    pool = PeelfsOnBuckets(self.directory / "system", cleanup, gateway, endpoint)
                    found |= {f"{route}: {buckets.TITLES[load]}": value for load, value in buckets.turn(pool, mib, tree)}
            return found | buckets.rebuild_turn(buckets.filled(self.directory, last, gateway, mib))

        return one


def compare(suite: str, directory: Path, options: Namespace) -> None:
    programs = [options.baseline.resolve(), Peelfs.program]
    found: dict[str, dict[Path, list[float]]] = defaultdict(lambda: defaultdict(list))
    with ExitStack() as cleanup:
        one_round: Round = getattr(Suites(directory, cleanup, options), suite)()
        for turn in range(options.rounds):
            # What one leaves behind slows the next, so they take turns at going first.
            for Peelfs.program in programs[:: -1 if turn % 2 else 1]:
                with ExitStack() as after_round:
                    for title, value in one_round(after_round).items():
                        found[title][Peelfs.program].append(value)
    Peelfs.program = programs[1]

    def cells(old: list[float], new: list[float]) -> list[str]:
        spreads = [f"{figure(values)} ({figure([min(values)])} to {figure([max(values)])})" for values in (old, new)]
        return [*spreads, f"{statistics.median(new) / statistics.median(old):.2f}"]

    print(f"{suite}: the median of {options.rounds}, with the least and the most.\n")
    rows = [[title, *cells(*(row[program] for program in programs))] for title, row in found.items()]
    print_table(["", "baseline", "this build", "this over the baseline"], rows)
