"""Share the cores between whole reconstructions and the loops inside them.

A loop borrows only cores that are idle, so one slice uses them all and many slices use one each.
Results never depend on which thread did the work. No thread outlives its reconstruction, so a process may fork.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any

from recon.backends.blas import limit_here, serial_blas
from recon.backends.limits import machine_cores
from recon.generics import Item, Value


def _count_cores() -> int:
    if (wanted := os.environ.get("PHASECYCLE_THREADS", "")).isdigit():
        return max(1, int(wanted))
    return machine_cores()


CORES = _count_cores()
_helpers: ContextVar[ThreadPoolExecutor | None] = ContextVar("helpers", default=None)
_lock = threading.Lock()
_local = threading.local()
_claimed = 0
_borrowed = 0
_job_slots = threading.Semaphore(CORES)


def _forget_other_threads() -> None:
    """A forked child has none of its parent's threads, so it has all of the cores."""
    global _lock, _claimed, _borrowed, _job_slots
    _lock = threading.Lock()
    _claimed = 0
    _borrowed = 0
    _job_slots = threading.Semaphore(CORES)
    _helpers.set(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def job_slots() -> threading.Semaphore:
    """A context that lets as many jobs run at once as there are cores, whichever scans they belong to."""
    return _job_slots


@contextmanager
def helper_threads() -> Iterator[ThreadPoolExecutor]:
    """Keep the threads of `parallel_map` until this block ends. Starting one costs as much as a small loop."""
    if pool := _helpers.get():
        yield pool
        return
    with ThreadPoolExecutor(CORES, "phasecycle-loop") as pool:
        token = _helpers.set(pool)
        try:
            yield pool
        finally:
            _helpers.reset(token)


@contextmanager
def claim_core() -> Iterator[None]:
    """Mark this thread as reconstructing."""
    global _claimed
    if getattr(_local, "working", False):
        yield
        return
    with _lock:
        _claimed += 1
    _local.working = True
    try:
        with serial_blas(), limit_here(), helper_threads():
            yield
    finally:
        _local.working = False
        with _lock:
            _claimed -= 1


def idle_cores() -> int:
    return max(0, CORES - max(_claimed, 1) - _borrowed)


def parallel_map(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """Like `map`, on this thread and any cores that are idle or fall idle."""
    if len(items) < 2:
        return [function(item) for item in items]
    if (pool := _helpers.get()) is None:
        with helper_threads():
            return parallel_map(function, items)
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))
    working = 1
    helpers: list[Future[None]] = []

    def enlist(wanted: int) -> None:
        global _borrowed
        nonlocal working
        with _lock:
            count = min(idle_cores(), wanted)
            _borrowed = _borrowed + count
            working = working + count
        helpers.extend(pool.submit(copy_context().run, work) for _ in range(count))

    def leave() -> None:
        """The last to leave holds the caller's core. The others free theirs for the loops inside running items."""
        global _borrowed
        nonlocal working
        with _lock:
            working -= 1
            _borrowed -= working > 0

    # `enlist` is passed in: closures that named each other would keep the results until a garbage collection.
    def work(recruit: Callable[[int], None] | None = None) -> None:
        try:
            for i in queue:
                if recruit and i + 1 < len(items) and idle_cores():
                    recruit(len(items) - i - 1)
                results[i] = function(items[i])
        finally:
            leave()

    try:
        work(enlist)
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        for _ in range(len(helpers) - len(started)):
            leave()
        if started:
            wait(started)
    for helper in started:
        helper.result()
    return results
