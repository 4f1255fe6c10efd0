"""The CPU back end: Numba kernels and DUCC's FFT, on threads."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import pairwise, product
from typing import Any

import numpy as np
from ducc0.fft import c2c

from recon.backends import cpu_labels, cpu_voxels, cpu_wavelets
from recon.backends.cpu_coils import apply_mask, gather_coil, spread_coil, subtract_normal
from recon.backends.threads import idle_cores, parallel_map

KERNELS: dict[str, Any] = {**cpu_voxels.KERNELS, **cpu_wavelets.KERNELS, **cpu_labels.KERNELS}
BLOCK_VOXELS = 24_000  # one coil's block, with its image and its sum, stays in a 1 MiB cache
THREADED_VALUES = 150_000  # below this, waking a thread costs more than it saves


class CpuBackend:
    xp = np
    name = "cpu"

    def run(self, kernel: str, count: int, *arguments: Any) -> None:
        flat = [_flatten(argument) for argument in arguments]
        function = KERNELS[kernel]
        parts = min(count, idle_cores() + 1) if flat[0].size >= THREADED_VALUES else 1
        if parts <= 1:
            function(0, count, *flat)
            return
        # Cuts fall on multiples of 256, so vector and scalar loop tails do not move with the thread count.
        grain = 256 if count > 256 * parts else 1
        cuts = [count * i // parts // grain * grain for i in range(parts)] + [count]
        parallel_map(lambda span: function(*span, *flat), list(pairwise(cuts)))

    def fft(self, array: np.ndarray, axes: Sequence[int], inverse: bool = False) -> np.ndarray:
        threads = idle_cores() + 1 if array.size >= THREADED_VALUES else 1
        return c2c(array, axes=[axis % array.ndim for axis in axes], forward=not inverse, inorm=1, nthreads=threads)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return parallel_map(function, items)

    def data_step(self, maps: np.ndarray, mask: np.ndarray, axes: tuple[int, ...]) -> "DataStep":
        return DataStep(maps, mask, axes)

    def free_bytes(self) -> float:
        return math.inf  # the host's share is the working_memory_gib option

    def activate(self) -> Any:
        return nullcontext()


def _flatten(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("Kernels need contiguous arrays.")
        return argument.ravel()
    return np.float32(argument) if isinstance(argument, float | np.floating) else int(argument)


class DataStep:
    """images += adjoint - A^H A images, one coil and one cache-sized block of readout planes at a time."""

    def __init__(self, maps: np.ndarray, mask: np.ndarray, axes: tuple[int, ...]) -> None:
        self.sets, self.coils, nx, nz, ny = maps.shape
        self.maps, self.mask, self.plane = maps.ravel(), mask, (nz, ny)
        self.gain = np.float32(1 / math.prod((nx, nz, ny)[axis] for axis in axes))
        self.passes = _fft_passes(mask.any(axis=(0, 1)), axes)
        blocks = 1 if 0 in axes else min(nx, 2 * math.ceil(nx * nz * ny / BLOCK_VOXELS / 2))
        spans = list(pairwise(nx * i // blocks for i in range(blocks + 1)))
        self.tasks = list(product(spans, range(mask.shape[0]), range(mask.shape[1])))
        # Too few blocks to share out: share the coils. The split depends on the shape alone, so sums repeat exactly.
        self.groups = min(self.coils, 2) if len(self.tasks) in (1, 3) else 1
        self.voxels = nx * nz * ny

    def __call__(self, images: np.ndarray, adjoint: np.ndarray) -> None:
        flat, target = images.ravel(), adjoint.ravel()

        def finish(task: Any, normal: np.ndarray) -> None:
            subtract_normal(flat, target, normal, *self._locate(task))

        if self.groups == 1:
            parallel_map(lambda task: finish(task, self._normal(flat, task, 0)), self.tasks)
            return
        halves = parallel_map(lambda job: self._normal(flat, *job), list(product(self.tasks, range(2))))
        for task, first, second in zip(self.tasks, halves[::2], halves[1::2], strict=True):
            finish(task, np.add(first, second, out=first))

    def _locate(self, task: Any) -> tuple[int, int]:
        """Where a block starts in the flat images, and the stride between sets of maps."""
        (first, _), encode, frame = task
        frames = self.mask.shape[1]
        return (encode * self.sets * frames + frame) * self.voxels + first * math.prod(self.plane), frames * self.voxels

    def _normal(self, images: np.ndarray, task: Any, group: int) -> np.ndarray:
        (first, last), encode, frame = task
        block = np.empty((last - first, *self.plane), np.complex64)
        total = np.zeros((self.sets, block.size), np.complex64)
        flat, mask = block.ravel(), self.mask[encode, frame].ravel()
        passes = [(block[region], axes) for region, axes in self.passes]
        image_at, map_stride = self._locate(task), self.coils * self.voxels
        for coil in range(group, self.coils, self.groups):
            map_start = coil * self.voxels + first * math.prod(self.plane)
            spread_coil(flat, images, *image_at, self.maps, map_start, map_stride, self.sets)
            for view, axes in passes:
                c2c(view, axes=axes, out=view)
            apply_mask(flat, mask, self.gain)
            for view, axes in reversed(passes):
                c2c(view, axes=axes, out=view, forward=False)
            gather_coil(total, flat, self.maps, map_start, map_stride)
        return total


def _fft_passes(sampled: np.ndarray, axes: tuple[int, ...]) -> list[tuple[tuple[slice, ...], tuple[int, ...]]]:
    """Transform first the axis that partial Fourier cuts most, then the others only where it was sampled."""
    everything = (slice(None),) * 3
    if len(axes) < 2:
        return [(everything, axes)] if axes else []
    gaps = {}
    for axis in axes:
        used = np.flatnonzero(sampled.any(axis=tuple({0, 1, 2} - {axis})))
        edges = np.r_[-1, used, sampled.shape[axis]]
        widest = int(np.diff(edges).argmax())
        gaps[axis] = int(edges[widest] + 1), int(edges[widest + 1])
    cut = max(axes, key=lambda axis: (gaps[axis][1] - gaps[axis][0]) / sampled.shape[axis])
    start, stop = gaps[cut]
    if stop - start < sampled.shape[cut] / 8:
        return [(everything, axes)]
    rest = tuple(axis for axis in axes if axis != cut)
    kept = [slice(a, b) for a, b in ((0, start), (stop, sampled.shape[cut])) if b > a]
    return [(everything, (cut,))] + [((*everything[:cut], span), rest) for span in kept]


CPU = CpuBackend()
