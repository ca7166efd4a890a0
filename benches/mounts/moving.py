"""`peelfs import` beside `rsync -aHAX`, each into a new pool and until all is durable."""

import shutil
import statistics
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import loads
from machine import drop_caches, figure, print_table, run, seconds
from systems import Peelfs

LARGE_FILES = 8
RSYNC = "rsync -aHAX"
WAYS: dict[str, Callable[[Path, Path], object]] = {
    RSYNC: lambda source, target: run("rsync", "-aHAX", f"{source}/", target),
    "import": lambda source, target: run(Peelfs.program, "import", source, "--to", target),
    "import --move": lambda source, target: run(Peelfs.program, "import", "--move", source, "--to", target),
}


def measure(directory: Path, original: Path, way: str, mib: int) -> float:
    with ExitStack() as cleanup:
        pool = Peelfs(directory / "system", cleanup, mib)
        pool.create()
        pool.mount("")
        source, target = pool.root / "source", pool.mnt / "target"
        run("cp", "-a", "--reflink=never", original, source)
        drop_caches()
        took = seconds(lambda: (WAYS[way](source, target), run("sync", pool.mnt)))
        run("diff", "-r", original, target)
        return took


def compare(directory: Path, rounds: int, mib: int, files: int) -> None:
    large, small = directory / "large", directory / "small"
    large.mkdir()
    for number in range(LARGE_FILES):
        loads.write(large / str(number), max(mib // LARGE_FILES, 1))
    loads.make_tree(small, files)
    rows = []
    for title, original in [(f"{mib} MiB in {LARGE_FILES} files, s", large), (f"{files:,} files of 4 KiB, s", small)]:
        found: dict[str, list[float]] = defaultdict(list)
        for _ in range(rounds):
            for way in WAYS:
                found[way].append(measure(directory, original, way, mib))
        ratios = {way: statistics.median(found[RSYNC]) / statistics.median(found[way]) for way in WAYS}
        rows.append([title, *(figure(found[way]) + ("" if way == RSYNC else f" ({ratios[way]:.2f}× as fast)") for way in WAYS)])
        shutil.rmtree(original)
    print_table(["", *WAYS], rows)
