"""Keep BLAS on one thread while reconstructing: more would spin against ours, and their number changes its rounding."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy  # noqa: F401  It loads the BLAS that is searched for below.
import pywt  # noqa: F401  Older versions load SciPy's own BLAS too.
from threadpoolctl import ThreadpoolController

# Search now, before any thread of ours runs. Without /proc, as in a chroot, the search holds the loader's lock and
# waits for the GIL, while a thread that imports a compiled module does the opposite. That freezes the whole process.
_controller = ThreadpoolController()
_lock = threading.Lock()
_users = 0
_holder: "_Holder"


def _forget_other_threads() -> None:
    global _lock, _users
    _lock = threading.Lock()
    _users = 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def limit_here() -> Any:
    """A context for builds whose limit is per thread. Use it inside `serial_blas`."""
    return _controller.limit(limits=1, user_api="blas")


class _Holder(threading.Thread):
    """threadpoolctl 3.8 lets only the thread that set a process-wide limit lift it, and our users end in any order."""

    def __init__(self) -> None:
        super().__init__(name="phasecycle-blas", daemon=True)
        self.holding = threading.Event()
        self.done = threading.Event()

    def run(self) -> None:
        try:
            with limit_here():
                self.holding.set()
                self.done.wait()
        finally:
            self.holding.set()


@contextmanager
def serial_blas() -> Iterator[None]:
    global _users, _holder
    with _lock:
        if not _users:
            _holder = _Holder()
            _holder.start()
            _holder.holding.wait()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _holder.done.set()
                _holder.join()
