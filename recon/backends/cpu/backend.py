"""The CPU back end: Numba kernels and PocketFFT, on threads."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np

from recon.backends.cpu import labels, matrices, patches, shrinkage, voxels, wavelets
from recon.backends.cpu.combiner import Combiner
from recon.backends.cpu.normal import DataStep
from recon.backends.interface import Combine
from recon.backends.threads import idle_cores, parallel_map

# SciPy takes long to import, but before version 2 NumPy transforms only in double precision.
_library = import_module("scipy.fft" if np.__version__.startswith("1.") else "numpy.fft")
KERNELS: dict[str, Any] = {**voxels.KERNELS, **wavelets.KERNELS, **labels.KERNELS, **patches.KERNELS}
THREADED_VALUES = 150_000  # below this, waking a thread costs more than it saves
# About half a millisecond, of which Python's lock takes a thirtieth.
PIECE_VALUES = 300_000
MOST_PIECES = 8
EFFORT = {
    "pass_messages": 30,
    "species_step": 10,
    "phase_step": 3,
    "shrink_pencils": 5,
}  # per value, beside the plainest kernels
FFT_PIECE = 60_000  # values: worth a thread, and within its cache


class CpuBackend:
    xp: Any = np
    name = "cpu"
    is_held = True
    invert_positive = staticmethod(matrices.invert_positive)
    shrink_wavelets = shrinkage.shrink_wavelets
    split_volumes = shrinkage.split_volumes
    shrink_patches = shrinkage.shrink_patches

    def run(self, kernel: str, count: int, *arguments: Any) -> None:
        flat = [_flatten(argument) for argument in arguments]
        function = KERNELS[kernel]
        lead = flat[0][0] if isinstance(flat[0], tuple) else flat[0]
        work = lead.size * EFFORT.get(kernel, 1)
        threads = idle_cores() + 1
        # Several pieces to a thread, so that none waits long for the last.
        pieces = threads * min(max(work // (threads * PIECE_VALUES), 1), MOST_PIECES)
        parts = min(count, pieces) if work >= THREADED_VALUES and threads > 1 else 1
        if parts <= 1:
            function(0, count, *flat)
            return
        # Cuts fall on multiples of 256, so vector and scalar loop tails do not move with the thread count.
        grain = 256 if count > 256 * parts else 1
        cuts = [count * i // parts // grain * grain for i in range(parts)] + [count]
        parallel_map(lambda span: function(*span, *flat), list(pairwise(cuts)))

    def upload(self, values: np.ndarray) -> np.ndarray:
        return values

    def fft(self, array: np.ndarray, axes: Sequence[int], inverse: bool = False) -> np.ndarray:
        """Rounding may depend on which lines are transformed together, so the shape alone decides the pieces."""
        axes = [axis % array.ndim for axis in axes]
        pieces = array.size // FFT_PIECE
        transform = partial(_library.ifftn if inverse else _library.fftn, axes=axes, norm="ortho")
        others = [axis for axis in range(array.ndim) if axis not in axes and array.shape[axis] > 1]
        if pieces > 1 and not others and len(axes) > 1:
            return self.fft(self.fft(array, axes[1:], inverse), axes[:1], inverse)
        if pieces <= 1 or not others:
            return np.asarray(transform(array)) if axes else array.copy()
        result = np.empty(array.shape, array.dtype)
        pieces = min(pieces, array.shape[others[0]])
        sources, targets = (np.array_split(whole, pieces, others[0]) for whole in (array, result))
        parallel_map(lambda i: np.copyto(targets[i], transform(sources[i])), range(pieces))
        return result

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return parallel_map(function, items)

    def data_step(self, maps: np.ndarray, kernel: np.ndarray, axes: tuple[int, ...]) -> DataStep:
        return DataStep(maps, kernel, axes)

    def combiner(self, maps: np.ndarray, cells: tuple[int, ...]) -> Combine:
        return Combiner(maps, cells).combine

    def free_bytes(self) -> float:
        return math.inf  # the host's share is the working_memory_gib option

    def select(self) -> Any:
        return nullcontext()

    def execute(self, work: Callable[[], Any]) -> Any:
        return work()


def _flatten(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple(map(_flatten, argument))
    if isinstance(argument, np.ndarray):
        if not argument.flags.c_contiguous:
            raise ValueError("Kernels need contiguous arrays.")
        return argument.ravel()
    return np.float32(argument) if isinstance(argument, float | np.floating) else int(argument)


CPU = CpuBackend()
