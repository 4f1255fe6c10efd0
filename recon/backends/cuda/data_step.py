"""The data step and the adjoint on a GPU: kernels for the coil maps, around cuFFT."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from recon.backends.interface import Array, Backend, Taps

SCRATCH_BYTES = 256 << 20  # coil images transformed in one launch


class DataStep:
    """images += adjoint - A^H A images, for as many coils and images per launch as the scratch buffer holds."""

    def __init__(self, backend: Backend, maps: Array, kernel: np.ndarray, axes: tuple[int, ...]) -> None:
        sets, coils, *grid = maps.shape
        padded = [max(pair) for pair in zip(grid, kernel.shape[2:], strict=True)]
        # CuPy plans axes together only if they are the last. Those along which the kernel repeats come first.
        order = sorted(range(3), key=lambda axis: (axis in axes, kernel.shape[axis + 2] > 1))
        self.backend = backend
        self.maps = maps
        self.kernel = backend.upload(kernel.transpose(0, 1, *(a + 2 for a in order)).astype("f4"))
        steps = _steps(padded, order)
        self.voxels = math.prod(grid)
        self.places = math.prod(padded)
        self.images = math.prod(kernel.shape[:2])
        # Equal batches need one cuFFT plan, which CuPy caches.
        self.coils = _largest_share(coils, SCRATCH_BYTES // (8 * self.places))
        self.batch = _largest_share(self.images, SCRATCH_BYTES // (8 * coils * self.places))
        # The transforms leave it as it is, so its padding stays zero.
        self.scratch = backend.xp.zeros((self.batch, self.coils, *(padded[axis] for axis in order)), "c8")
        self.axes = tuple(range(5 - len(axes), 5))
        self.sizes = sets, self.coils, kernel.shape[1], self.voxels, self.places, *grid[1:], *steps, coils
        self.gain = 1 / math.prod(padded[axis] for axis in axes)

    def __call__(self, images: Array, adjoint: Array) -> None:
        run = self.backend.run
        xp = self.backend.xp
        kernel_size = self.kernel[0, 0].size
        first_coils = range(0, self.maps.shape[1], self.coils)
        source = images.copy() if len(first_coils) > 1 else images  # later coils must not see the step of earlier ones
        for first, coil in product(range(0, self.images, self.batch), first_coils):
            run("spread_coils", self.batch * self.voxels, self.scratch, source, self.maps, first, *self.sizes, coil)
            # Both transforms are left unscaled; the mask's kernel scales once.
            coils = xp.ascontiguousarray(xp.fft.fftn(self.scratch, axes=self.axes))
            run("apply_mask", coils.size, coils, self.kernel, first, self.coils, self.places, kernel_size, self.gain)
            coils = xp.ascontiguousarray(xp.fft.ifftn(coils, axes=self.axes, norm="forward"))
            run("gather_coils", self.batch * self.voxels, coils, images, adjoint, self.maps, first, *self.sizes, coil)


def combine(
    backend: Backend, maps: Array, cells: tuple[int, ...], samples: Array, taps: Sequence[Taps], counts: np.ndarray
) -> Array:
    """As `Backend.combiner` describes. Each cell gathers its samples, so that no two threads add to one value."""
    xp = backend.xp
    sets, all_coils, *grid = maps.shape
    padded = [max(pair) for pair in zip(grid, cells, strict=True)]
    order = sorted(range(3), key=lambda axis: cells[axis] > 1)
    axes = tuple(range(-sum(n > 1 for n in cells), 0))
    places = math.prod(padded)
    voxels = math.prod(grid)
    coils = _largest_share(all_coils, SCRATCH_BYTES // (8 * len(counts) * places))
    image_of_sample = np.repeat(np.arange(len(counts)), counts)
    first_cells = np.ravel_multi_index((image_of_sample, *(one.first for one in taps)), (len(counts), *cells))
    starts = np.cumsum(np.bincount(first_cells + 1, minlength=len(counts) * math.prod(cells) + 1))
    lists = tuple(backend.upload(one.astype("i4")) for one in (np.argsort(first_cells, kind="stable"), starts))
    weights = tuple(backend.upload(one.weights) for one in taps)
    geometry = *(one.weights.shape[1] for one in taps), *cells, *samples.shape, coils
    sizes = sets, coils, 1, voxels, places, *grid[1:], *_steps(padded, order), all_coils
    samples = xp.ascontiguousarray(samples)
    scratch = xp.empty((len(counts), coils, *(padded[axis] for axis in order)), "c8")
    images = xp.zeros((len(counts), sets, *grid), "c8")
    for coil in range(0, all_coils, coils):
        backend.run("gather_samples", scratch.size, scratch, samples, lists, weights, geometry, coil)
        transformed = xp.ascontiguousarray(xp.fft.ifftn(scratch, axes=axes, norm="forward"))
        backend.run("gather_coils", len(counts) * voxels, transformed, images, images, maps, 0, *sizes, coil)
    return images


def _steps(padded: list[int], order: list[int]) -> list[int]:
    """How a step along x, z and y moves through a coil image whose axes are in this order."""
    return [math.prod(padded[later] for later in order[order.index(axis) + 1 :]) for axis in range(3)]


def _largest_share(count: int, most: int) -> int:
    return max(n for n in range(1, count + 1) if count % n == 0 and n <= max(most, 1))
