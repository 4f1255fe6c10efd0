"""Solves that run side by side share the memory, whichever scans they are of."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_running: list[float] = []
_changed = threading.Condition()


@contextmanager
def memory_for(needed: float, limit: float) -> Iterator[None]:
    """Wait until these bytes fit beside the others', or there are no others."""
    with _changed:
        _changed.wait_for(lambda: not _running or sum(_running) + needed <= limit)
        _running.append(needed)
    try:
        yield
    finally:
        with _changed:
            _running.remove(needed)
            _changed.notify_all()
