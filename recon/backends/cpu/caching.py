"""Keep Numba's cache true to the sources, start quickly from it, and fill it on two cores."""

import atexit
import hashlib
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba

from recon.backends.threads import CORES
from recon.findings import warn

HELPED_MODULES = "recon.backends.cpu.wavelets", "recon.backends.cpu.filters"  # half of all there is to compile
HELPERS_WORK = "import numpy, recon; recon.WaveletPrior()(0.1, numpy.ones((1, 1, 8), 'f4'))"
LONGEST_HELP_S = 120  # several times what compiling takes; then the helper counts as stuck


def can_cache() -> bool:
    try:
        numba.njit(cache=True)(lambda: None)
    except RuntimeError:
        warn(
            "unwritable_folder",
            "Numba can write no cache, so every run compiles anew",
            "set NUMBA_CACHE_DIR to a writable folder",
        )
        return False
    return True


@cache
def _digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:12]


def keyed_on_sources(function: Any) -> Any:
    """Put a digest of all the sources in its folder into a kernel's name, by which Numba names its cache files.

    Numba itself watches only the kernel's own file, and would miss a change to a helper inlined from another.
    """
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    return function


def hasten(kernel: Any) -> Any:
    """Before it loads a cached kernel, Numba readies its whole compiler, which takes longer than most scans.

    A kernel that is compiled already needs only the run time. Compiling readies the rest by itself.
    """
    try:  # all of these are private; without them, a start is merely slower
        store, start_runtime = kernel._cache, numba.core.runtime.rtsys.initialize
        load, save = store.load_overload, store.save_overload
    except AttributeError:
        return kernel

    def load_alone(signature: Any, context: Any) -> Any:
        is_helped = kernel.__module__ in HELPED_MODULES
        if is_helped and _helper.cache_info().currsize and (helper := _helper()):
            with suppress(subprocess.TimeoutExpired):
                helper.wait(LONGEST_HELP_S)
        context.refresh = partial(start_runtime, context)  # Numba holds its compiler's lock here
        try:
            found = load(signature, context)
        except Exception:  # a file that a full disk or a crash left empty or cut; it is compiled anew
            found = None
            with suppress(OSError, AttributeError):
                store.flush()
        finally:
            del context.refresh
        if found is None and not is_helped:
            _helper()
        return found

    def save_if_possible(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except (OSError, EOFError, UnpicklingError):
            warn(
                "unwritable_folder",
                "The cache of compiled kernels cannot grow",
                "set NUMBA_CACHE_DIR to a folder with room",
            )

    store.save_overload, store.load_overload = save_if_possible, load_alone
    return kernel


@cache
def _helper() -> subprocess.Popen[bytes] | None:
    """A process that compiles the wavelets meanwhile; Numba compiles on one thread. If it fails, we do that later."""
    if CORES == 1:
        return None
    environment = os.environ | {"PHASECYCLE_THREADS": "1"}
    if folder := environment.get("NUMBA_CACHE_DIR"):
        environment["NUMBA_CACHE_DIR"] = os.path.abspath(folder)
    silent: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    try:
        helper = subprocess.Popen(
            [sys.executable, "-c", HELPERS_WORK], cwd=Path(__file__).parents[3], env=environment, **silent
        )
    except OSError:
        return None
    atexit.register(helper.wait)
    atexit.register(helper.kill)  # the last to be registered runs first
    return helper
