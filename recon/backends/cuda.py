"""The CUDA back end: the kernels of kernels.cu, and cuFFT, through CuPy."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import RLock
from typing import Any

import numpy as np

from recon.backends import Array, on_device
from recon.errors import DeviceError

SOURCE = Path(__file__).with_name("kernels.cu")
BLOCK = 256
MOST_BLOCKS = 65535  # the kernels stride over what a grid does not cover
SCRATCH_BYTES = 256 << 20  # coil images transformed in one launch
# Kernels whose items are whole rows or volumes on the CPU get a thread per value here.
_THREADS_PER_ITEM: dict[str, Callable[[Sequence[Any]], int]] = {
    "analyse": lambda arguments: arguments[5],
    "synthesise": lambda arguments: arguments[5],
    "shrink_divergence": lambda arguments: math.prod(arguments[4:7]),
}


def _cupy() -> Any:
    try:
        import cupy
    except ImportError:
        raise DeviceError(
            "CuPy is not installed or cannot load; install phasecycle with its cuda extra, or set device=cpu."
        ) from None
    return cupy


def count_devices() -> int:
    try:
        return int(_cupy().cuda.runtime.getDeviceCount())
    except (DeviceError, RuntimeError):
        return 0


def device_name(index: int) -> str:
    return str(_cupy().cuda.runtime.getDeviceProperties(index)["name"].decode())


@cache
def open_device(index: int) -> "CudaBackend":
    cupy, count = _cupy(), count_devices()
    if index >= count:
        found = f"There is no CUDA device {index}, only {count}" if count else "No CUDA device or driver was found"
        raise DeviceError(f"{found}; check nvidia-smi, or set device=cpu.")
    return CudaBackend(cupy, index)


class CudaBackend:
    def __init__(self, cupy: Any, index: int) -> None:
        self.xp, self.index, self.name = cupy, index, f"cuda:{index}"
        self._module = cupy.RawModule(code=SOURCE.read_text())
        self._kernel = cache(self._module.get_function)
        self._turn = RLock()  # one job at a time, so that each can count on the free memory it measured

    @contextmanager
    def activate(self) -> Iterator[None]:
        with self._turn:
            try:
                with self.xp.cuda.Device(self.index):
                    yield
            except self.xp.cuda.memory.OutOfMemoryError as error:
                raise DeviceError(
                    f"{self.name} ran out of memory; lower working_memory_gib, or set device=cpu."
                ) from error
            except Exception as error:
                # CuPy finds a missing library only at first use, and then raises a plain error.
                from_cuda = type(error).__module__.startswith("cupy") or isinstance(error, ImportError | OSError)
                if not from_cuda and not (type(error) is RuntimeError and "CuPy" in str(error)):
                    raise
                reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
                raise DeviceError(
                    f"{self.name} failed ({reason}); run `phasecycle doctor`, or set device=cpu."
                ) from error

    def run(self, kernel: str, count: int, *arguments: Any) -> None:
        threads = count * _THREADS_PER_ITEM.get(kernel, lambda _: 1)(arguments)
        if threads:
            grid = min(-(-threads // BLOCK), MOST_BLOCKS)
            self._kernel(kernel)((grid,), (BLOCK,), tuple(_typed(value) for value in (threads, *arguments)))

    def fft(self, array: Array, axes: Sequence[int], inverse: bool = False) -> Array:
        return (self.xp.fft.ifftn if inverse else self.xp.fft.fftn)(array, axes=tuple(axes), norm="ortho")

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return [function(item) for item in items]

    def data_step(self, maps: Array, mask: np.ndarray, axes: tuple[int, ...]) -> "DataStep":
        return DataStep(self, maps, mask, axes)

    def free_bytes(self) -> float:
        """Some is held back for FFT work areas and the coil images."""
        free = self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes()
        return float(max(0.8 * free - 3 * SCRATCH_BYTES, 0.4 * free))


def _typed(value: Any) -> Any:
    if on_device(value):
        if not value.flags.c_contiguous:
            raise ValueError("Kernels need contiguous arrays.")
        return value
    return np.float32(value) if isinstance(value, float | np.floating) else np.int64(value)


class DataStep:
    """images += adjoint - A^H A images, for as many images per launch as the scratch buffer holds."""

    def __init__(self, backend: CudaBackend, maps: Array, mask: np.ndarray, axes: tuple[int, ...]) -> None:
        self.backend, self.maps, self.mask = backend, maps, backend.xp.asarray(mask)
        sets, self.coils, *grid = maps.shape
        self.voxels, self.frames, self.images = math.prod(grid), mask.shape[1], math.prod(mask.shape[:2])
        # Equal batches need one cuFFT plan, which CuPy caches.
        most = max(1, SCRATCH_BYTES // (8 * self.coils * self.voxels))
        self.batch = max(n for n in range(1, self.images + 1) if self.images % n == 0 and n <= most)
        self.scratch = backend.xp.empty((self.batch, self.coils, *grid), "c8")
        self.axes, self.sizes = tuple(axis + 2 for axis in axes), (sets, self.coils, self.frames, self.voxels)
        self.gain = 1 / math.prod(grid[axis] for axis in axes)

    def __call__(self, images: Array, adjoint: Array) -> None:
        run, xp = self.backend.run, self.backend.xp
        for first in range(0, self.images, self.batch):
            run("spread_coils", self.batch * self.voxels, self.scratch, images, self.maps, first, *self.sizes)
            # Both transforms are left unscaled; the mask's kernel scales once.
            coils = xp.ascontiguousarray(xp.fft.fftn(self.scratch, axes=self.axes)) if self.axes else self.scratch
            run(
                "apply_mask",
                coils.size,
                coils,
                self.mask,
                first,
                self.coils,
                self.voxels,
                self.mask[0, 0].size,
                self.gain,
            )
            coils = xp.ascontiguousarray(xp.fft.ifftn(coils, axes=self.axes, norm="forward")) if self.axes else coils
            run("gather_coils", self.batch * self.voxels, coils, images, adjoint, self.maps, first, *self.sizes)
