"""What it costs a pool to be watched: by `iostat`, `top`, an open page and Prometheus, all at once."""

import itertools
import json
import mmap
import multiprocessing
import os
import random
import signal
import statistics
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import loads
from folders import new_pool
from machine import MIB, figure, print_table
from systems import Peelfs

#: The seconds of one turn of a load, with the watchers running or stopped. The machine's own speed drifts in longer ones.
TURN = 1
#: The seconds between two requests of each kind, as the page has them, and a Prometheus that scrapes often.
PERIODS = {"api/pools": 1, "api/io": 1, "api/history": 3, "api/usage": 5, "api/peel": 5, "metrics": 5}
IDLE_SECONDS = 10


def visit(url: str) -> None:
    def get(path: str) -> bytes:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url + path) as answer:
            return bytes(answer.read())

    key, last = json.loads(get("api/pools"))[0]["key"], 0
    for second in itertools.count():
        answers = {path: get(f"{path}?pool={key}&after={last}") for path, period in PERIODS.items() if second % period == 0}
        last = json.loads(answers["api/io"])["last"]
        time.sleep(1)


class Watchers:
    def __init__(self, pool: Peelfs, cleanup: ExitStack) -> None:
        def start(*words: str | Path, stdin: int = subprocess.DEVNULL, stdout: int = subprocess.DEVNULL) -> "subprocess.Popen[str]":
            process = cleanup.enter_context(subprocess.Popen(words, stdin=stdin, stdout=stdout, text=True, start_new_session=True))
            cleanup.callback(process.kill)
            return process

        screen, terminal = os.openpty()
        start("cat", stdin=screen)
        web = start(pool.program, "web", pool.mnt, "--listen", "127.0.0.1:0", stdout=subprocess.PIPE)
        self.programs = [web, start(pool.program, "iostat", pool.mnt), start(pool.program, "top", pool.mnt, stdin=terminal, stdout=terminal)]
        assert web.stdout
        self.visitor = multiprocessing.get_context("fork").Process(target=visit, args=[web.stdout.readline().strip()])
        self.visitor.start()
        cleanup.callback(self.visitor.kill)

    def switch(self, on: bool) -> None:
        if not self.visitor.pid or not self.visitor.is_alive() or any(program.poll() is not None for program in self.programs):
            raise SystemExit("a watcher has ended")
        for pid in [self.visitor.pid, *(program.pid for program in self.programs)]:
            os.kill(pid, signal.SIGCONT if on else signal.SIGSTOP)


def processor_seconds(pids: list[int]) -> float:
    """By each process's own clock, whose id is made as clock_getcpuclockid(3) does it."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def steps(pool: Peelfs, mib: int, cleanup: ExitStack) -> Iterator[tuple[str, Callable[[int], object]]]:
    """Each load, as the step that it repeats."""
    large, buffer = os.open(pool.mnt / "large", os.O_RDONLY | os.O_DIRECT), memoryview(mmap.mmap(-1, MIB))
    log = os.open(pool.mnt / "log", os.O_WRONLY | os.O_CREAT)
    for descriptor in (large, log):
        cleanup.callback(os.close, descriptor)
    pages = mib * MIB // loads.PAGE
    yield "sequential read, MiB/s", lambda step: os.preadv(large, [buffer], step % mib * MIB)
    yield "random reads of 4 KiB a second", lambda _: os.preadv(large, [buffer[: loads.PAGE]], random.randrange(pages) * loads.PAGE)

    def write(step: int) -> None:
        os.pwrite(log, memoryview(loads.NOISE)[:MIB], step % mib * MIB)
        # Otherwise one turn would fill the memory, and another wait for the commit.
        if step % 32 == 31:
            os.fsync(log)

    yield "sequential write, MiB/s", write


def turn(step: Callable[[int], object], numbers: Iterator[int]) -> float:
    began, count = time.perf_counter(), 0
    while time.perf_counter() < began + TURN:
        step(next(numbers))
        count += 1
    return count / (time.perf_counter() - began)


def compare(directory: Path, rounds: int, mib: int) -> None:
    with ExitStack() as cleanup:
        pool = new_pool(directory / "watched", cleanup)
        loads.write(pool.mnt / "large", mib)
        loads.make_tree(pool.mnt / "tree", 10_000)
        loads.cold(pool, "")
        watchers, shares, rows = Watchers(pool, cleanup), {}, []
        pids = [pool.status()["pid"], *(program.pid for program in watchers.programs)]
        time.sleep(3)
        for on in (True, False):
            watchers.switch(on)
            before = processor_seconds(pids)
            time.sleep(IDLE_SECONDS)
            shares[on] = (processor_seconds(pids) - before) / IDLE_SECONDS
        print(f"An idle pool takes {shares[False]:.2%} of one core, and {shares[True]:.2%} together with its watchers.\n")

        for title, step in steps(pool, mib, cleanup):
            rates: dict[bool, list[float]] = {False: [], True: []}
            numbers = itertools.count()
            turn(step, numbers)
            for on in [False, True, True, False] * (3 * rounds):
                watchers.switch(on)
                rates[on].append(turn(step, numbers))
            ratios = [watched / alone for alone, watched in zip(rates[False], rates[True])]
            error = statistics.stdev(ratios) / len(ratios) ** 0.5
            rows.append([title, figure(rates[False]), figure(rates[True]), f"{statistics.geometric_mean(ratios):.1%} ± {error:.1%}"])
        print_table(["", "alone", "watched", "share, with its standard error"], rows)
