"""Share the cores between whole reconstructions and the loops inside them.

A loop borrows only cores that are idle, so one slice uses them all and many slices use one each.
Results never depend on which thread did the work.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def _count_cores() -> int:
    if (wanted := os.environ.get("PHASECYCLE_THREADS", "")).isdigit():
        return max(1, int(wanted))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


CORES = _count_cores()
_pool = ThreadPoolExecutor(CORES, "phasecycle-loop")
_lock = threading.Lock()
_local = threading.local()
_claimed = 0
_borrowed = 0
_blas_limit: Any = None
_blas = cache(ThreadpoolController)


@contextmanager
def claim_core() -> Iterator[None]:
    """Mark this thread as reconstructing. BLAS runs serially meanwhile: its spinning threads would fight ours."""
    global _claimed, _blas_limit
    if getattr(_local, "working", False):
        yield
        return
    with _lock:
        if not _claimed:
            _blas_limit = _blas().limit(limits=1, user_api="blas")
        _claimed += 1
    _local.working = True
    try:
        yield
    finally:
        _local.working = False
        with _lock:
            _claimed -= 1
            if not _claimed:
                _blas_limit.restore_original_limits()


def idle_cores() -> int:
    return max(0, CORES - max(_claimed, 1) - _borrowed)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Like `map`, on this thread and any idle cores."""
    global _borrowed
    with _lock:
        helpers = max(0, min(idle_cores(), len(items) - 1))
        _borrowed += helpers
    if not helpers:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    def work() -> None:
        for i in queue:
            results[i] = function(items[i])

    futures = [_pool.submit(copy_context().run, work) for _ in range(helpers)]
    try:
        work()
    finally:
        wait(futures)
        with _lock:
            _borrowed -= helpers
    for future in futures:
        future.result()
    return results
