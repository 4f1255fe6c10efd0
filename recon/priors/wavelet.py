"""Sparsity in an orthogonal wavelet basis whose grid moves at random."""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import pywt

from recon.backends import Array, Backend, backend_of, batches
from recon.priors.levels import analyse_level, synthesise_level

SHORTEST_AXIS = 8  # along a shorter one, the filters would wrap around
COARSE_TAPER = 0.6  # of the threshold, for each coarser level of a magnitude: anatomy is less sparse there
LARGEST_FUSED = 300_000  # a larger volume is worth sharing between threads, pass by pass


@cache
def filter_banks(name: str, backend: Backend) -> tuple[Array, Array]:
    """The analysis and synthesis taps of a PyWavelets wavelet, as the kernels take them."""
    wavelet = pywt.Wavelet(name)
    banks = [wavelet.dec_lo[::-1], wavelet.dec_hi[::-1]], [wavelet.rec_lo, wavelet.rec_hi]
    return backend.xp.asarray(np.array(banks[0], "f4")), backend.xp.asarray(np.array(banks[1], "f4"))


def _aligned(shift: int, bank: Array) -> int:
    """As in PyWavelets."""
    return int(shift + 1 - bank.shape[1] // 2)


def _pass(backend: Backend, kernel: str, signal: Array, bands: Array, bank: Array, axis: int, shift: int) -> None:
    inner, taps = math.prod(signal.shape[signal.ndim + axis + 1 :]), bank.shape[1]
    shift = _aligned(shift, bank)
    backend.run(kernel, bands.size // (2 * inner), signal, bands, bank, taps, signal.shape[axis], inner, shift)


def split(backend: Backend, signal: Array, name: str, axis: int, shift: int, out: Array | None = None) -> Array:
    """The low and high bands along a (negative) axis, stacked on a new first axis."""
    shape = [2, *signal.shape]
    shape[axis] = (shape[axis] + 1) // 2
    bands = backend.xp.empty(tuple(shape), "f4") if out is None else out
    _pass(backend, "analyse", signal, bands, filter_banks(name, backend)[0], axis, shift)
    return bands


def merge(backend: Backend, bands: Array, name: str, axis: int, shift: int, out: Array) -> None:
    """The inverse of `split`."""
    _pass(backend, "synthesise", out, bands, filter_banks(name, backend)[1], axis, shift)


def grid_shifts(levels: int, seed: int | Sequence[int]) -> Iterator[list[list[int]]]:
    """Endless (level, axis) shifts of 0 or 1, in shuffled rounds that treat every pair of axes evenly."""
    random = np.random.default_rng(seed)
    corners = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
    while True:
        rounds = [random.permutation(corners) ^ random.integers(0, 2, 3) for _ in range(levels)]
        yield from np.stack(rounds, axis=1).tolist()


class WaveletPrior:
    """Sparsity in orthogonal wavelets, on a grid that moves at each call. Call it as prior(threshold, values).

    It shrinks the detail bands of float32 (..., x, z, y) volumes or of a (y, x) image, in place where it can, and
    returns them. The threshold is in the unit of the values. Axes shorter than 8 are left alone.

    Args:
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        levels: How many times the low band is split. The last low band is never shrunk.
        axes: Those to transform, counted from the end. Use the encoding's `image_axes`, which keep slices apart.
        firmness: 0 is soft thresholding, the prox of the L1 norm. 1 is the garrote, which spares large coefficients.
        taper: Each coarser level's threshold, as a share of the last.
        seed: Of the grid's shifts.
    """

    def __init__(
        self,
        wavelet: str = "db4",
        levels: int = 3,
        *,
        axes: Sequence[int] = (-3, -2, -1),
        firmness: float = 0.0,
        taper: float = 1.0,
        seed: int | Sequence[int] = 0,
    ) -> None:
        self.wavelet, self.levels, self.axes, self.taper = wavelet, levels, axes, taper
        self.firmness = float(firmness)
        self.shifts = grid_shifts(levels, seed)
        self._spare: dict[tuple[int, ...], list[list[Array]]] = {}

    def __call__(self, threshold: float, values: Array) -> Array:
        backend = backend_of(values)
        values = backend.xp.ascontiguousarray(values, "f4")
        volumes = values.reshape(-1, *(1, 1, *values.shape)[-3:])
        shifts = next(self.shifts)
        if backend.name != "cpu":
            self._shrink_by_levels(backend, volumes, threshold, shifts)
            return values
        shrink = self._shrink_fused if volumes[0].size < LARGEST_FUSED else self._shrink
        parts = batches(backend, len(volumes), volumes[0].size)
        backend.map(lambda part: shrink(backend, volumes[part], threshold, shifts), parts)
        return values

    def _shrink_fused(self, backend: Backend, volumes: np.ndarray, threshold: float, shifts: list[list[int]]) -> None:
        from recon.backends.cpu.wavelets import shrink_volumes

        banks, grid, passes = filter_banks(self.wavelet, backend), list(volumes.shape[1:]), []
        for level, shift in enumerate(shifts):
            size = math.prod(grid)
            for axis in self._long_axes(grid):
                length, grid[axis] = grid[axis], (grid[axis] + 1) // 2
                passes.append([level, size, length, math.prod(grid[axis + 4 :]), _aligned(shift[axis], banks[0])])
                size = size // length * 2 * grid[axis]
        if passes:
            thresholds = np.array([threshold * self.taper**level for level in range(len(shifts))], "f4")
            rows = volumes.reshape(len(volumes), -1)
            shrink_volumes(rows, banks, np.array(passes), thresholds, np.float32(self.firmness))

    def _shrink_by_levels(self, backend: Backend, volumes: Array, threshold: float, shifts: list[list[int]]) -> None:
        axes = self._long_axes(volumes.shape)
        if axes and shifts:
            wavelets = tuple(self.wavelet if axis in axes else None for axis in (-3, -2, -1))
            bands = analyse_level(backend, volumes, wavelets, shifts[0], (threshold, self.firmness))
            self._shrink_by_levels(backend, bands[0], threshold * self.taper, shifts[1:])
            synthesise_level(backend, bands, wavelets, shifts[0], volumes)

    def _long_axes(self, shape: Sequence[int]) -> list[int]:
        return [axis for axis in reversed(self.axes) if shape[axis] >= SHORTEST_AXIS]

    def _shrink(self, backend: Backend, volumes: Array, threshold: float, shifts: list[list[int]]) -> None:
        axes = self._long_axes(volumes.shape)
        if not axes or not shifts:
            return
        spare = self._spare.setdefault(volumes.shape, [])
        try:
            kept = spare.pop()
        except IndexError:
            kept = [None] * len(axes)
        stages = [volumes]
        for axis, out in zip(axes, kept, strict=True):
            stages.append(split(backend, stages[-1], self.wavelet, axis, shifts[0][axis], out))
        bands = stages[-1].reshape(-1, *stages[-1].shape[-4:])
        backend.run("shrink", bands[1:].size, bands[1:], float(threshold), self.firmness)
        self._shrink(backend, bands[0], threshold * self.taper, shifts[1:])
        for i, axis in reversed(list(enumerate(axes))):
            merge(backend, stages[i + 1], self.wavelet, axis, shifts[0][axis], stages[i])
        spare.append(stages[1:])  # fresh memory costs a page fault per page
