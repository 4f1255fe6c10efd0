"""Time and peak memory, each measured in a process of its own."""

import logging
import multiprocessing
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from recon.backends.limits import machine_memory
from recon.backends.threads import CORES

Rows = Iterator[dict[str, Any]]
PHASECYCLE = str(Path(sys.executable).with_name("phasecycle"))
REPEATED_S, MOST_RUNS = 15.0, 9  # quick work is repeated for about this long

ROUNDS = 3


@dataclass(frozen=True)
class Bench:
    folder: Path
    device: str
    acceptance: Path | None
    rounds: int = ROUNDS


class Measured(NamedTuple):
    result: Any
    seconds: float
    peak_gib: float


def describe_machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{model[1] if model else 'Unknown CPU'}, {CORES} cores, {machine_memory() / 2**30:.0f} GiB"


def memory_gib(field: str, process: int | str = "self") -> float:
    (kib,) = re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(kib) / 2**20


def median_time(work: Callable[[], Any], budget_s: float = REPEATED_S) -> tuple[Any, float]:
    """The first run counts as a warm-up, unless it alone uses up the budget."""
    times: list[float] = []
    while len(times) <= MOST_RUNS and sum(times) <= budget_s:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times[1:] or times)


def _measure_here(work: Callable[[], Any], warm_up: Callable[[], Any] | None, budget_s: float) -> Measured:
    logging.getLogger("phasecycle").setLevel(logging.ERROR)
    if warm_up:
        warm_up()
    result, seconds = median_time(work, budget_s)
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    return Measured(result, seconds, max(memory_gib("VmHWM"), children))


def measure(
    work: Callable[[], Any],
    warm_up: Callable[[], Any] | None = None,
    cores: slice = slice(None),
    budget_s: float = REPEATED_S,
) -> Measured:
    allowed = os.sched_getaffinity(0)  # of this thread
    os.sched_setaffinity(0, sorted(allowed)[cores])  # the child inherits it, and sizes its threads to match
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure_here, work, warm_up, budget_s).result()
    finally:
        os.sched_setaffinity(0, allowed)


def in_turns(*measures: Callable[[], Measured], rounds: int = ROUNDS) -> list[Measured]:
    """The median of each over several rounds, so that a slow spell of the machine falls on all alike."""
    turns = [[take() for take in measures] for _ in range(rounds)]
    return [sorted(taken, key=lambda one: one.seconds)[rounds // 2] for taken in zip(*turns, strict=True)]


def run(*words: Any) -> None:
    done = subprocess.run([str(word) for word in words], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{words[0]} {words[1]} failed: {done.stderr}")
