"""The CUDA back end: the kernels of kernels.cu, and cuFFT, through CuPy."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache, cached_property, partial
from pathlib import Path
from threading import Lock, RLock, local
from typing import Any

import numpy as np

from recon.backends.cuda import shrinkage
from recon.backends.cuda.data_step import SCRATCH_BYTES, DataStep, combine
from recon.backends.cuda.signatures import read_signatures, typed_arguments
from recon.backends.interface import Combine
from recon.errors import DeviceError, gpu_failure
from recon.generics import Value

Array = Any  # CuPy's, which may not be installed
SOURCE = Path(__file__).with_name("kernels.cu")
BLOCK = 256  # eight warps, which every GPU schedules
MOST_BLOCKS = 65535  # the kernels stride over what a grid does not cover
_NVIDIA_MODULES = "cupy", "cuda.", "nvmath"
opened: dict[int, "CudaBackend"] = {}
_opening = Lock()


def _cupy() -> Any:
    try:
        import cupy
    except Exception:  # a missing library of NVIDIA's raises errors of its own
        raise DeviceError(
            "CuPy is not installed or cannot load",
            remedy="install phasecycle with its cuda extra, or set device=cpu",
            code="no_gpu",
        ) from None
    return cupy


def count_devices() -> int:
    try:
        return int(_cupy().cuda.runtime.getDeviceCount())
    except (DeviceError, RuntimeError, OSError, ImportError):
        return 0


def device_name(index: int) -> str:
    return str(_cupy().cuda.runtime.getDeviceProperties(index)["name"].decode())


def open_device(index: int) -> "CudaBackend":
    """The one back end of a GPU. Jobs that start together would otherwise each make their own, and take no turns."""
    with _opening:
        if index not in opened:
            cupy = _cupy()
            count = count_devices()
            if index >= count:
                none = "No CUDA device or driver was found"
                found = f"There is no CUDA device {index}, only {count}" if count else none
                raise DeviceError(found, remedy="check nvidia-smi, or set device=cpu", code="no_gpu")
            opened[index] = CudaBackend(cupy, index)
        return opened[index]


class CudaBackend:
    shrink_wavelets = shrinkage.shrink_wavelets
    split_volumes = shrinkage.split_volumes
    shrink_patches = shrinkage.shrink_patches

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp = cupy
        self.index = index
        self.name = f"cuda:{index}"
        self._source = SOURCE.read_text()
        self._signatures = read_signatures(self._source)
        self._kernels = cache(lambda name: self._module.get_function(name))
        self._turn = RLock()  # one job at a time, so that each can count on the free memory it measured
        self._holder = local()
        self._thread = ThreadPoolExecutor(1, f"phasecycle-{self.name}")

    @cached_property
    def _module(self) -> Any:
        return self.xp.RawModule(code=self._source)

    @property
    def is_held(self) -> bool:
        return bool(getattr(self._holder, "depth", 0))

    def execute(self, work: Callable[[], Value]) -> Value:
        """CuPy keeps cuFFT's plans, and their memory, for each thread without a bound. So a GPU has one thread."""

        def on_the_gpu() -> Value:
            with self.activate():
                return work()

        return work() if self.is_held else self._thread.submit(copy_context().run, on_the_gpu).result()

    @contextmanager
    def activate(self) -> Iterator[None]:
        with self._turn, self.select():
            self._holder.depth = getattr(self._holder, "depth", 0) + 1
            try:
                yield
            finally:
                self._holder.depth -= 1

    @contextmanager
    def select(self) -> Iterator[None]:
        try:
            with self.xp.cuda.Device(self.index):
                yield
        except self.xp.cuda.memory.OutOfMemoryError as error:
            raise DeviceError(
                f"{self.name} ran out of memory",
                remedy="lower working_memory_gib, or set device=cpu",
                code="memory_limit",
            ) from error
        except Exception as error:
            if not _is_from_cuda(error):
                raise
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
            raise gpu_failure(f"{self.name} failed ({reason})") from error

    def run(self, kernel: str, count: int, *arguments: Any) -> None:
        # The CPU's items are whole volumes there; a thread takes one value.
        threads = count * (math.prod(arguments[4:7]) if kernel == "shrink_divergence" else 1)
        if threads:
            flat = [member for one in arguments for member in (one if isinstance(one, tuple) else [one])]
            typed = typed_arguments(kernel, self._signatures[kernel], (threads, *flat))
            self._kernels(kernel)((min(-(-threads // BLOCK), MOST_BLOCKS),), (BLOCK,), typed)

    def upload(self, values: np.ndarray) -> Array:
        """`asarray` would go through a pinned copy of the whole, which CuPy then keeps for good."""
        values = np.asarray(values, order="C")
        uploaded = self.xp.empty(values.shape, values.dtype)
        uploaded.set(values)
        return uploaded

    def fft(self, array: Array, axes: Sequence[int], inverse: bool = False) -> Array:
        return (self.xp.fft.ifftn if inverse else self.xp.fft.fftn)(array, axes=tuple(axes), norm="ortho")

    def invert_positive(self, matrices: Array) -> Array:
        return self.xp.linalg.inv(matrices)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return [function(item) for item in items]

    def data_step(self, maps: Array, kernel: np.ndarray, axes: tuple[int, ...]) -> DataStep:
        return DataStep(self, maps, kernel, axes)

    def combiner(self, maps: Array, cells: tuple[int, ...]) -> Combine:
        return partial(combine, self, maps, cells)

    def release_memory(self) -> None:
        """CuPy keeps what was freed, so an idle server would hold its peak back from other programs."""
        with self.select():
            self.xp.get_default_memory_pool().free_all_blocks()

    def free_bytes(self) -> float:
        """Some is held back for FFT work areas and the coil images."""
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        return float(max(0.8 * free - 3 * SCRATCH_BYTES, 0.4 * free))


def _is_from_cuda(error: Exception) -> bool:
    """CuPy finds a missing library or header only at first use, and may then raise a plain error."""
    kind = type(error)
    if kind.__module__.startswith(_NVIDIA_MODULES) or isinstance(error, ImportError | OSError):
        return True
    return isinstance(error, RuntimeError) and bool(re.search("CuPy|CUDA|DynamicLib|nvrtc", f"{kind.__name__} {error}"))
