"""From a coarse grid back to the voxels."""

from collections.abc import Sequence

from recon.backends import Array, backend_of


def spread(array: Array, factors: Sequence[int], shape: Sequence[int]) -> Array:
    """Repeat each cell over its block."""
    xp = backend_of(array).xp
    for axis, factor, length in zip((-3, -2, -1), factors, shape, strict=True):
        array = xp.take(array, xp.arange(length) // factor, axis=axis)
    return array
