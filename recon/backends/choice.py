"""Pick a device for a reconstruction, and fall back to the CPU where that was allowed."""

from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, cast

from recon.backends import Backend, TooLargeError, get_backend
from recon.backends.threads import claim_core
from recon.errors import DeviceError, gpu_failure
from recon.findings import warn
from recon.generics import Value

distrusted: dict[str, str] = {}  # GPUs that failed their comparison with the CPU, and why


def run_on(device: str, work: Callable[[Backend], Value], this_thread: bool = False) -> Value:
    """`this_thread` suits a caller whose arrays are on the GPU already, and perhaps in a stream of its own."""
    with claim_core():
        if device != "cpu" and (device != "auto" or find_spec("cupy")):  # without CuPy, `auto` means the CPU
            try:
                backend = get_backend("cuda" if device == "auto" else device)
                if backend.name in distrusted:
                    raise gpu_failure(distrusted[backend.name])
                return _on_gpu(backend, work, this_thread)
            except DeviceError as error:
                if device != "auto":
                    raise
                warn(
                    error.code or "no_gpu", f"Reconstructed on the CPU instead of the GPU: {error.cause}", error.remedy
                )
        return work(get_backend("cpu"))


def _on_gpu(backend: Any, work: Callable[[Backend], Value], this_thread: bool) -> Value:
    """Work that does not fit the GPU whole runs on the host, and takes a turn for each slab."""
    try:
        with suppress(TooLargeError):
            if this_thread:
                with backend.activate():
                    return work(backend)
            return cast(Value, backend.execute(lambda: work(backend)))
        with backend.select():
            return work(backend)
    finally:
        backend.release_memory()
