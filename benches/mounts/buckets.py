"""Buckets as disks: beside JuiceFS and rclone mount on one gateway, and a rebuild over a narrow network."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import loads
from bucket_systems import Juicefs, OnBuckets, PeelfsOnBuckets, Rclone, install
from gateway import Gateway
from machine import MIB, figure, print_table, run, seconds

SYSTEMS: list[type[OnBuckets]] = [PeelfsOnBuckets, Juicefs, Rclone]
DELAY = 0.02
BYTES_A_SECOND = 30e6
#: The shards that a Reed-Solomon code of 4+2 reads to rebuild one.
REED_SOLOMON = 4
TITLES = {
    "write": "sequential write + fsync + close, MiB/s",
    "read": "cold sequential read, MiB/s",
    "tree": "files of 4 KiB copied into the buckets a second",
    "small reads": "cold reads of them a second",
}


def read_tree(root: Path, expected: dict[Path, bytes]) -> None:
    if any((root / name).read_bytes() != contents for name, contents in expected.items()):
        raise SystemExit(f"{root} did not read back as it was written")


def turn(system: OnBuckets, mib: int, tree: Path) -> Iterator[tuple[str, float]]:
    def remount(load: str) -> None:
        system.unmount()
        system.mount(load)

    def copy_tree() -> None:
        run("cp", "-r", tree, system.mnt / "tree")
        system.upload(len(files))

    files = {path.relative_to(tree): path.read_bytes() for path in sorted(tree.glob("*/*"))}
    system.create()
    system.mount("write")
    yield "write", mib / seconds(lambda: loads.write(system.mnt / "large", mib))
    remount("read")
    if (system.mnt / "large").stat().st_size != mib * MIB:
        raise SystemExit(f"{system.name} has lost part of the large file")
    yield "read", loads.read(system.mnt / "large")
    remount("tree")
    yield "tree", len(files) / seconds(copy_tree)
    remount("small reads")
    yield "small reads", len(files) / seconds(lambda: read_tree(system.mnt / "tree", files))
    system.unmount()


def routes_to(gateway: Gateway) -> dict[str, str]:
    gateway.proxy.order("shape", delay=DELAY)
    return {"direct": gateway.endpoint, f"{DELAY * 1000:.0f} ms": gateway.proxied}


def compare(directory: Path, gateway: Gateway, rounds: int, mib: int, files: int) -> None:
    routes = routes_to(gateway)
    loads.make_tree(directory / "tree", files)
    found: dict[tuple[str, str], dict[type[OnBuckets], list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(rounds):
        for route, endpoint in routes.items():
            for kind in SYSTEMS:
                with ExitStack() as cleanup:
                    system = kind(directory / "system", cleanup, gateway, endpoint)
                    for load, value in turn(system, mib, directory / "tree"):
                        found[route, load][kind].append(value)

    def cell(row: dict[type[OnBuckets], list[float]], kind: type[OnBuckets]) -> str:
        ratio = statistics.median(row[PeelfsOnBuckets]) / statistics.median(row[kind])
        return figure(row[kind]) + ("" if kind is PeelfsOnBuckets else f" ({ratio:.2f}×)")

    print(f"{mib} MiB and {files} files, median of {rounds}. In brackets: how many times as fast peelfs is.\n")
    rows = [[TITLES[load], route, *(cell(row, kind) for kind in SYSTEMS)] for (route, load), row in found.items()]
    print_table(["", "delay", *(kind.name for kind in SYSTEMS)], rows)


def fetched(gateway: Gateway) -> int:
    """By the proxy's count, since this was last asked."""
    total = sum(int(bucket["fetched_bytes"]) for bucket in gateway.proxy.order("counts").values())
    gateway.proxy.order("forget")
    return total


def rebuild_turn(pool: PeelfsOnBuckets) -> dict[str, float]:
    gateway, lost, new = pool.gateway, pool.buckets.pop(), pool.new_bucket()
    pool.mount("")
    gateway.proxy.order("shape", bytes_a_second=BYTES_A_SECOND)
    gateway.proxy.order("forget")
    reports: list[str] = []
    replace = ("disk", "replace", pool.mnt, f"s3://{lost}", f"s3://{new}?size=100G", "--json")
    ours = seconds(lambda: reports.append(pool.peelfs(*replace)))
    rebuilt, our_bytes = json.loads(reports[0])["rebuilt_bytes"], fetched(gateway)
    pool.unmount()

    helpers = [(bucket, name) for bucket in pool.buckets[:REED_SOLOMON] for name in gateway.objects(bucket, "shards/")]
    fetches = [word for bucket, name in helpers for word in ("-o", "/dev/null", f"{gateway.proxied}/{bucket}/{name}")]
    gateway.proxy.order("forget")
    theirs = seconds(lambda: gateway.curl("--parallel", "--parallel-immediate", "--parallel-max", 8, *fetches))
    their_bytes = fetched(gateway)
    if abs(their_bytes / rebuilt / REED_SOLOMON - 1) > 0.01:
        raise SystemExit(f"{REED_SOLOMON} buckets hold {their_bytes} bytes of shards, but {rebuilt} were rebuilt")
    gateway.proxy.order("shape")
    pool.buckets.append(new)
    return {
        "rebuild one bucket, s": ours,
        "only fetch what Reed–Solomon would, s": theirs,
        "the first over the second": ours / theirs,
        "bytes fetched for each one rebuilt": our_bytes / rebuilt,
        "the same for Reed–Solomon": their_bytes / rebuilt,
    }


def filled(directory: Path, cleanup: ExitStack, gateway: Gateway, mib: int) -> PeelfsOnBuckets:
    gateway.proxy.order("shape")
    pool = PeelfsOnBuckets(directory / "system", cleanup, gateway, gateway.proxied)
    pool.create()
    pool.mount("")
    loads.write(pool.mnt / "large", mib)
    pool.unmount()
    return pool


def rebuild(directory: Path, gateway: Gateway, rounds: int, mib: int) -> None:
    with ExitStack() as cleanup:
        pool = filled(directory, cleanup, gateway, mib)
        turns = [rebuild_turn(pool) for _ in range(rounds)]
    print(f"{mib} MiB on six buckets, {BYTES_A_SECOND / 1e6:.0f} MB/s each way for all links, median of {rounds}.\n")
    print_table(["", "peelfs"], [[title, figure(turn[title] for turn in turns)] for title in turns[0]])


def measure(directory: Path, rounds: int, mib: int, files: int) -> None:
    install()
    with ExitStack() as cleanup:
        gateway = Gateway(directory, cleanup)
        compare(directory, gateway, rounds, mib, files)
        rebuild(directory, gateway, rounds, mib)
