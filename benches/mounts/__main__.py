"""Benchmarks on real mounts. Run as root: python3 benches/mounts [SUITE]..."""

import argparse
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

sys.dont_write_bytecode = True

import aged  # noqa: E402
import backups  # noqa: E402
import buckets  # noqa: E402
import builds  # noqa: E402
import folders  # noqa: E402
import growth  # noqa: E402
import hard_drives  # noqa: E402
import moving  # noqa: E402
import packing  # noqa: E402
import peers  # noqa: E402
import placement  # noqa: E402
import scale  # noqa: E402
import snapshots  # noqa: E402
import watching  # noqa: E402
from machine import describe, run  # noqa: E402
from systems import Peelfs  # noqa: E402

PROJECT = Path(__file__).resolve().parents[2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["peers"], help="peers (the default), drives, placement, aged, files, size, wide, scrub, snapshots, folders, packing, buckets, growth, watching, import, backups")
    parser.add_argument("--dir", type=Path, default=Path("/var/tmp"), help="where the disks go; `size` needs 31 GiB, `snapshots` 52")
    parser.add_argument("--program", type=Path, help="the peelfs to run, instead of building it")
    parser.add_argument("--baseline", type=Path, help="another build of peelfs, to take turns with this one in place of the peers")
    parser.add_argument("--systems", type=lambda names: names.split(","), help=f"of {', '.join(peers.SYSTEMS)}; for `aged` also {', '.join(aged.LIMITS)}")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--mib", type=int, default=1024, help="the size of the large file")
    parser.add_argument("--files", type=int, default=1_000_000, help="how many files `snapshots`, `folders` and `backups` have, and `files` beside a baseline; how many extents `growth` has")
    parser.add_argument("--bucket-mib", type=int, default=256, help="the size of the large file on buckets")
    parser.add_argument("--bucket-files", type=int, default=200, help="how many small files go to buckets")
    parser.add_argument("--import-files", type=int, default=20_000, help="how many small files `import` has")
    parser.add_argument("--tools", nargs="+", choices=backups.TOOLS, default=list(backups.TOOLS), help="what `backups` runs")
    hard_drives.add_options(parser)
    options = parser.parse_args()
    systems = options.systems or list(peers.SYSTEMS)
    suites: dict[str, Callable[[Path], None]] = {
        "peers": lambda directory: peers.compare(directory, systems, options.rounds, options.mib),
        "drives": lambda directory: hard_drives.compare(directory, options),
        "placement": lambda directory: placement.compare(directory, options),
        "aged": lambda directory: aged.compare(directory, options.systems or ["peelfs", "btrfs", *aged.LIMITS], options.rounds),
        "growth": lambda directory: growth.measure(directory, options.files),
        "import": lambda directory: moving.compare(directory, options.rounds, options.mib, options.import_files),
        "watching": lambda directory: watching.compare(directory, options.rounds, options.mib),
        "backups": lambda directory: backups.compare(directory, options.tools, options.rounds, options.mib, options.files),
        "files": scale.files,
        "size": scale.size,
        "wide": lambda directory: scale.wide(directory, options.rounds, options.mib),
        "scrub": lambda directory: scale.scrub(directory, options.rounds, options.mib),
        "packing": lambda directory: packing.compare(directory, options.rounds, options.mib),
        "snapshots": lambda directory: snapshots.compare(directory, options.rounds, options.files),
        "folders": lambda directory: folders.compare(directory, options.rounds, options.files),
        "buckets": lambda directory: buckets.measure(directory, options.rounds, options.bucket_mib, options.bucket_files),
    }
    known = set(peers.SYSTEMS) if "peers" in options.suites else {*peers.SYSTEMS, *aged.LIMITS}
    if unknown := (set(options.suites) - set(suites)) | (set(systems) - known):
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    if os.geteuid() != 0:
        parser.error("it mounts filesystems and drops caches, so it must run as root")
    if options.program is None:
        run("cargo", "build", "--release", "--manifest-path", PROJECT / "Cargo.toml")
    Peelfs.program = (options.program or PROJECT / "target/release/peelfs").resolve()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    print(describe(options.dir) + "\n", flush=True)
    with tempfile.TemporaryDirectory(prefix="peelfs-bench-", dir=options.dir) as directory:
        for suite in options.suites:
            if options.baseline and suite not in ("drives", "placement"):
                builds.compare(suite, Path(directory), options)
            else:
                suites[suite](Path(directory))


main()
