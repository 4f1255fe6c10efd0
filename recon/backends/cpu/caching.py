"""Keep Numba's cache true to the sources, and start quickly from it."""

import hashlib
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import numba

from recon.findings import warn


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
        store = kernel._cache
        start_runtime = numba.core.runtime.rtsys.initialize
        load = store.load_overload
        save = store.save_overload
    except AttributeError:
        return kernel

    def load_alone(signature: Any, context: Any) -> Any:
        context.refresh = partial(start_runtime, context)  # Numba holds its compiler's lock here
        try:
            return load(signature, context)
        except Exception:  # a file that a full disk or a crash left empty or cut; it is compiled anew
            with suppress(OSError, AttributeError):
                store.flush()
            return None
        finally:
            del context.refresh

    def save_if_possible(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except (OSError, EOFError, UnpicklingError):
            warn(
                "unwritable_folder",
                "The cache of compiled kernels cannot grow",
                "set NUMBA_CACHE_DIR to a folder with room",
            )

    store.save_overload = save_if_possible
    store.load_overload = load_alone
    return kernel
