"""How samples are spread over the cells of k-space, so that an unscaled inverse FFT of the cells gives their image."""

import math

import numpy as np

from recon.backends import Taps

# The kernel is the "exponential of a semicircle" (Barnett et al., SIAM J Sci Comput 2019;41:C479).
OVERSAMPLING = 1.5
WIDTH = 5  # cells. With that oversampling, the error is about 3e-4 of the image, far below any scan's noise
STEEPNESS = 0.97 * math.pi * WIDTH * (1 - 0.5 / OVERSAMPLING)


def in_planes(count: int) -> Taps:
    """Along an axis that has been transformed already."""
    return Taps(np.zeros(count, "i4"), np.ones((count, 1), "c8"))


def on_the_grid(steps: np.ndarray, voxels: int) -> Taps:
    """For samples that lie whole `steps` from the centre, in as many cells as the image has `voxels`."""
    first = (steps % voxels).astype("i4")
    return Taps(first, _centring(voxels, voxels)[first, None])


def between_cells(cycles_per_voxel: np.ndarray, voxels: int, cells: int) -> Taps:
    """The image must then be divided by its `shading`."""
    places = cycles_per_voxel.astype("f8") * cells
    first = np.ceil(places - WIDTH / 2)
    distances = (first - places).astype("f4")[:, None] + np.arange(WIDTH, dtype="f4")
    first = first.astype("i4") % np.int32(cells)
    reached = (np.arange(cells)[:, None] + np.arange(WIDTH)) % cells
    return Taps(first, np.take(_centring(voxels, cells)[reached], first, axis=0) * _kernel(distances))


def shading(voxels: int, cells: int) -> np.ndarray:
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
