"""How samples are spread over the cells of k-space, so that an unscaled inverse FFT of the cells gives their image."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import count

import numpy as np

from recon.backends import Taps

# The kernel is the "exponential of a semicircle" (Barnett et al., SIAM J Sci Comput 2019;41:C479).
OVERSAMPLING = 1.5
WIDTH = 5  # cells. With that oversampling, the error is under 1e-3 of the image, far below any scan's noise
STEEPNESS = 0.97 * math.pi * WIDTH * (1 - 0.5 / OVERSAMPLING)


def in_planes(samples: int) -> Taps:
    """Along an axis that has been transformed already."""
    return Taps(np.zeros(samples, "i4"), np.ones((samples, 1), "c8"))


def on_the_grid(steps: np.ndarray, voxels: int) -> Taps:
    """For samples that lie whole `steps` from the centre, in as many cells as the image has `voxels`."""
    first = (steps % voxels).astype("i4")
    return Taps(first, _centring(voxels, voxels)[first, None])


def between_cells(cycles_per_voxel: np.ndarray, voxels: int) -> Taps:
    """On the `finer_grid`."""
    cells = _finer(voxels)
    places = cycles_per_voxel.astype("f8") * cells
    first = np.ceil(places - WIDTH / 2)
    distances = (first - places).astype("f4")[:, None] + np.arange(WIDTH, dtype="f4")
    first = first.astype("i4") % np.int32(cells)
    reached = (np.arange(cells)[:, None] + np.arange(WIDTH)) % cells
    return Taps(first, np.take(_centring(voxels, cells)[reached], first, axis=0) * _kernel(distances))


def finer_grid(grid: Sequence[int], axes: Sequence[int]) -> tuple[tuple[int, ...], np.ndarray]:
    """Its cells along x, z and y, which are 1 but for these `axes`; and the shading that its image is divided by."""
    cells = tuple(_finer(n) if axis in axes else 1 for axis, n in enumerate(grid))
    shadings = [_shading(n, _finer(n)) if axis in axes else np.ones(1, "f4") for axis, n in enumerate(grid)]
    return cells, reduce(np.multiply.outer, shadings)


def smooth_length(least: int) -> int:
    """The first length from here on whose prime factors are all small, which makes its FFT fast."""
    return next(n for n in count(least) if math.gcd(n, (2 * 3 * 5 * 7) ** 12) == n)


def _finer(voxels: int) -> int:
    return smooth_length(math.ceil(OVERSAMPLING * voxels))


def _shading(voxels: int, cells: int) -> np.ndarray:
    """The kernel's Fourier transform at each voxel."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * WIDTH)
    distances = nodes * WIDTH / 2
    waves = np.cos(2 * np.pi * np.outer(np.arange(voxels) - voxels // 2, distances) / cells)
    return np.asarray(waves @ (_kernel(distances) * weights * WIDTH / 2), "f4")


def _kernel(distances: np.ndarray) -> np.ndarray:
    semicircle = np.sqrt(np.maximum(1 - (distances * (2 / WIDTH)) ** 2, 0))
    return np.asarray(np.exp(STEEPNESS * (semicircle - 1)))


def _centring(voxels: int, cells: int) -> np.ndarray:
    """For each cell, the phase that puts the origin at voxel N // 2, and the scale of a unitary transform."""
    return np.asarray(np.exp(-2j * np.pi * np.arange(cells) * (voxels // 2) / cells) / math.sqrt(voxels), "c8")
