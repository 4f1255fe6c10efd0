"""Sparsity in an orthogonal wavelet basis whose grid moves at random."""

from collections.abc import Iterator, Sequence

import numpy as np

from recon.backends import Array, Level, backend_of, batches

SHORTEST_AXIS = 8  # along a shorter one, the filters would wrap around
COARSE_TAPER = 0.6  # of the threshold, for each coarser level of a magnitude: anatomy is less sparse there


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
    returns them. The threshold is in the unit of the values. Axes shorter than 8 are left alone. Of complex64 values,
    it shrinks the real and the imaginary parts.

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
        self.wavelet = wavelet
        self.levels = levels
        self.axes = axes
        self.taper = taper
        self.firmness = float(firmness)
        self.shifts = grid_shifts(levels, seed)

    def __call__(self, threshold: float, values: Array) -> Array:
        backend = backend_of(values)
        values = backend.xp.ascontiguousarray(values, "c8" if values.dtype.kind == "c" else "f4")
        volumes = values.reshape(-1, *(1, 1, *values.shape)[-3:])
        grid = list(volumes.shape[1:])
        levels = []
        for number, shifts in enumerate(next(self.shifts)):
            if axes := [axis for axis in reversed(self.axes) if grid[axis] >= SHORTEST_AXIS]:
                levels.append(Level(axes, shifts, float(threshold * self.taper**number)))
            grid = [(n + 1) // 2 if axis in axes else n for axis, n in enumerate(grid, -3)]

        def shrink_parts(some: slice) -> None:
            own = volumes[some]
            parts = backend.xp.stack([own.real, own.imag])
            backend.shrink_wavelets(parts.reshape(-1, *own.shape[1:]), self.wavelet, levels, self.firmness)
            own.real[...], own.imag[...] = parts

        if values.dtype.kind == "c":  # a few at a time, so that their parts stay in the cache
            backend.map(shrink_parts, batches(backend, len(volumes), volumes[0].size))
        else:
            backend.shrink_wavelets(volumes, self.wavelet, levels, self.firmness)
        return values
