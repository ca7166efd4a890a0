"""Runs the scenarios in order, with a line for each. Each builds on the one before, so the first failure ends it."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import booting
import encrypted
import kernel
import manual
from machine import Failed, Machine


def scenarios(machine: Machine) -> Iterator[str]:
    yield f"installed: {booting.install(machine)}"
    yield from kernel.users_mount(machine)
    yield from kernel.mappings(machine)
    for way in manual.service(), manual.from_fstab():
        yield from (f"{way.name}: {line}" for line in booting.scenarios(machine, way))
    yield from kernel.nfs(machine)
    yield from (f"encrypted: {line}" for line in encrypted.scenarios(machine))


def main(work: Path, package: Path) -> int:
    machine = Machine(work, package)
    try:
        for line in scenarios(machine):
            print(f"ok      {line}", flush=True)
    except (Failed, OSError, subprocess.TimeoutExpired) as failure:
        print(f"FAILED  {failure}", flush=True)
        print("The console ends with:", *machine.console().splitlines()[-60:], sep="\n", file=sys.stderr)
        return 1
    finally:
        machine.cut_power()
    return 0


if __name__ == "__main__":
    sys.exit(main(*map(Path, sys.argv[1:])))
