"""Sparsity of complex patches in the cosine transform, once the image's smooth phase is taken out.

Patches are five voxels wide. They start at every place along y. Across it they do not overlap, so the volume falls into
pencils that are independent of each other; their grid moves at each call, which over a few calls does as well.
"""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, Pencils, backend_of, voxelwise
from recon.priors.wavelet import SHORTEST_AXIS

WIDTH = 5  # 4 and 6 do a little worse
SMOOTH_VOXELS = 4  # the deviation of the Gaussian that leaves the smooth phase


def has_room_for_patches(grid: Sequence[int], axes: Sequence[int]) -> bool:
    return grid[-1] >= SHORTEST_AXIS and sum(grid[axis] >= SHORTEST_AXIS for axis in axes) > 1


class PatchPrior:
    def __init__(self, carrier: Array, axes: Sequence[int], seed: int = 0) -> None:
        """For complex (..., x, z, y) images with about this phase. Neighbours along `axes` belong together."""
        self.backend = backend_of(carrier)
        self.calls = seed % WIDTH**2
        self.widths = [WIDTH if axis in axes and carrier.shape[axis] >= SHORTEST_AXIS else 1 for axis in (-3, -2)]
        self.carrier = carrier

    def shrink(self, threshold: float, images: Array) -> None:
        """In place: the garrote on the real and the imaginary part of each coefficient but a patch's mean."""
        nx, nz, ny = images.shape[-3:]
        wide_x, wide_z = self.widths
        shift_x = 2 * self.calls % wide_x
        shift_z = (3 * self.calls + self.calls // WIDTH) % wide_z
        self.calls += 1
        count = math.prod(images.shape[:-3]) * -(-(nx + shift_x) // wide_x) * -(-(nz + shift_z) // wide_z)
        pencils = Pencils(nx, nz, ny, wide_x, wide_z, shift_x, shift_z)
        self.backend.shrink_patches(count, images, self.carrier, pencils, threshold)


def smooth_phase(images: Array, axes: Sequence[int]) -> Array:
    """As values of size 1."""
    backend = backend_of(images)
    axes = [axis for axis in axes if images.shape[axis] > 1]
    spectrum = backend.fft(images, axes)
    for axis in axes:
        window = np.exp(-2 * (np.pi * SMOOTH_VOXELS * np.fft.fftfreq(images.shape[axis])) ** 2).astype("f4")
        spectrum *= backend.xp.asarray(window.reshape(-1, *[1] * (-1 - axis)))

    def direction(blurred: Array) -> tuple[Array]:
        blurred = blurred + 1e-15  # where there is nothing, any phase will do
        return (blurred / abs(blurred),)

    return backend.xp.ascontiguousarray(voxelwise(direction, backend.fft(spectrum, axes, inverse=True))[0])
