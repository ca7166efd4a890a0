#!/usr/bin/python3
"""Writes until it is stopped, telling the host what it has done; or checks what is left of that.

load.py write DIRECTORY
load.py verify DIRECTORY FILES STORES
"""

import itertools
import mmap
import os
import random
import sys
import termios
import tty
from pathlib import Path

SYNC_EVERY = 10


def content(number: int) -> bytes:
    generator = random.Random(number)
    return generator.randbytes(generator.randrange(1, 300_000))


def write(directory: Path) -> None:
    port = os.open("/dev/ttyS2", os.O_WRONLY | os.O_NOCTTY)
    tty.setraw(port)

    def report(kind: str, number: int) -> None:
        os.write(port, f"{kind} {number}\n".encode())
        termios.tcdrain(port)

    directory.mkdir()
    with open(directory / "counter", "w+b") as file:
        file.truncate(8)
        counter = memoryview(mmap.mmap(file.fileno(), 8)).cast("Q")
        for number in itertools.count(1):
            (directory / "next").write_bytes(content(number))
            (directory / "next").rename(directory / str(number))
            report("written", number)
            counter[0] = number
            report("stored", number)
            if number % SYNC_EVERY == 0:
                with open(directory / str(number), "rb") as last:
                    os.fsync(last)
                report("synced", number)


def verify(directory: Path, files: int, stores: int) -> None:
    """The files reported must be there, and so must each before the last that is. All must be whole."""
    last = max(int(path.name) for path in directory.glob("[0-9]*"))
    for number in range(1, max(files, last) + 1):
        if (directory / str(number)).read_bytes() != content(number):
            sys.exit(f"file {number} is wrong")
    kept = int.from_bytes((directory / "counter").read_bytes(), sys.byteorder)
    if kept < stores:
        sys.exit(f"only {kept} of {stores} stores were kept")


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write(Path(sys.argv[2]))
    else:
        verify(Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4]))
