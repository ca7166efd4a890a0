"""Running commands, timing them, and cleaning up after them."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

MIB = 1 << 20
Word = str | Path | int


def run(*words: Word, allow: Sequence[int] = (0,)) -> str:
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True, check=False)
    if done.returncode not in allow:
        raise SystemExit(f"{' '.join(map(str, words))} exited {done.returncode}: {done.stderr or done.stdout}")
    return done.stdout.strip()


def attempt(*words: Word) -> None:
    """For cleaning up what may already be gone."""
    run(*words, allow=range(256))


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"never happened: {what}")
        time.sleep(0.02)


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def image(path: Path, mib: int) -> Path:
    """A file whose blocks are allocated, as a drive's are."""
    with path.open("wb") as file:
        os.posix_fallocate(file.fileno(), 0, mib * MIB)
    return path


def figure(values: Iterable[float]) -> str:
    middle = statistics.median(values)
    return f"{middle:,.0f}" if middle >= 100 else f"{middle:.2f}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |")
    print(flush=True)


def describe(directory: Path) -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), os.uname().machine)
    filesystem = run("findmnt", "-no", "FSTYPE", "-T", directory)
    return f"{os.cpu_count()} cores of {model}, Linux {os.uname().release.split('-')[0]}, all disks on one {filesystem}"
