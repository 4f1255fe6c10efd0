"""Locally low rank: within a small block, a few courses over the frames, encodes or echoes describe every voxel."""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of, batches

FEWEST_VOXELS = 64  # in a block
MOST_COURSES = 12  # that are told apart in a block of many images; a cine gains nothing from more
VOXELS_PER_IMAGE = 5  # in a volume's block, so that its few courses stand out from the noise of the others


class LowRankPrior:
    """Shrinks the singular values of small blocks, which move at each call. Call it as prior(threshold, values).

    It takes real or complex (..., x, z, y) volumes, shrinks them in place where it can, and returns them. Each block is
    a matrix with a row for each voxel, and a column for each of the volumes. The threshold is in the unit of the
    values: noise with that standard deviation is just removed, whatever the size of the matrix.
    Of more than 18 volumes, the 12 strongest components are found, and the others are shrunk like the weakest of those.

    Args:
        axes: Those along which a block extends, counted from the end. Use the encoding's `image_axes`.
        firmness: 0 is soft thresholding, the prox of the nuclear norm. 1 is the garrote, which spares large values.
        seed: Of the blocks' shifts.
    """

    def __init__(
        self, *, axes: Sequence[int] = (-3, -2, -1), firmness: float = 0.0, seed: int | Sequence[int] = 0
    ) -> None:
        self.axes = axes
        self.firmness = float(firmness)
        self.random = np.random.default_rng(seed)

    def __call__(self, threshold: float, values: Array) -> Array:
        backend = backend_of(values)
        xp = backend.xp
        values = xp.ascontiguousarray(values)
        grid = (1, 1, *values.shape)[-3:]
        volumes = values.reshape(-1, math.prod(grid))
        widths = _block_widths(grid, self.axes, len(volumes))
        voxels = _shifted_blocks(grid, widths, self.random)
        # The largest singular value of noise, by Marchenko and Pastur.
        edge = float(threshold) * (math.sqrt(math.prod(widths)) + math.sqrt(len(volumes)))
        probes = xp.asarray(self.random.standard_normal((voxels.shape[1], MOST_COURSES)).astype(values.dtype))

        def shrink(some: slice) -> None:
            places = xp.asarray(voxels[some])
            is_inside = places >= 0
            blocks = xp.take(volumes, places, axis=1)
            blocks *= is_inside
            shrunk = _shrink_singular_values(blocks.swapaxes(0, 1), edge, self.firmness, probes)
            volumes[:, places[is_inside]] = shrunk.swapaxes(0, 1)[:, is_inside]

        backend.map(shrink, batches(backend, len(voxels), voxels.shape[1] * len(volumes)))
        return values


def _block_widths(grid: Sequence[int], axes: Sequence[int], images: int) -> list[int]:
    """Along x, z and y: about equal, and such that the blocks leave little over."""
    lengths = [n if axis in axes else 1 for axis, n in enumerate(grid, -3)]
    is_volume = min(lengths) > 1
    voxels: float = max(FEWEST_VOXELS, VOXELS_PER_IMAGE * images * is_volume)
    widths = [1, 1, 1]
    for done, axis in enumerate(np.argsort(lengths).tolist()):  # what a short axis lacks, the longer ones make up
        count = max(round(lengths[axis] / voxels ** (1 / (3 - done))), 1)
        widths[axis] = math.ceil(lengths[axis] / count)
        voxels /= widths[axis]
    return widths


def _shifted_blocks(grid: Sequence[int], widths: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """(block, voxel) indices into a flat volume, which each occur once. -1 fills the last block along an axis."""
    indices = np.arange(math.prod(grid)).reshape(grid)
    indices = np.roll(indices, random.integers(grid), axis=(0, 1, 2))
    indices = np.pad(indices, [(0, -n % width) for n, width in zip(grid, widths, strict=True)], constant_values=-1)
    wide_x, wide_z, wide_y = widths
    nx, nz, ny = indices.shape
    blocks = indices.reshape(nx // wide_x, wide_x, nz // wide_z, wide_z, ny // wide_y, wide_y)
    return blocks.transpose(0, 2, 4, 1, 3, 5).reshape(-1, math.prod(widths))


def _shrink_singular_values(matrices: Array, edge: float, firmness: float, probes: Array) -> Array:
    """Of (block, image, voxel) matrices. Many images are first reduced to as many courses as there are `probes`."""
    xp = backend_of(matrices).xp
    if matrices.shape[1] <= 1.5 * MOST_COURSES:
        courses, gains = _courses_and_gains(matrices, edge, firmness)
        return (courses * gains[:, None]) @ _adjoint(courses) @ matrices
    # A random sketch with one power iteration finds the strongest (Halko et al., SIAM Rev 2011;53:217).
    span = xp.linalg.qr(matrices @ probes)[0]
    span = xp.linalg.qr(matrices @ _adjoint(_adjoint(span) @ matrices))[0]
    reduced = _adjoint(span) @ matrices
    courses, gains = _courses_and_gains(reduced, edge, firmness)
    weakest = gains[:, :1]  # holds for all that lies outside the span
    shrunk = span @ ((courses * (gains - weakest)[:, None]) @ _adjoint(courses)) @ reduced
    shrunk += weakest[..., None] * matrices
    return shrunk


def _courses_and_gains(matrices: Array, edge: float, firmness: float) -> tuple[Array, Array]:
    """The left singular vectors from the weakest up, and the share that each keeps. It costs far less than an SVD."""
    xp = backend_of(matrices).xp
    energies, courses = xp.linalg.eigh(matrices @ _adjoint(matrices))
    lost = edge / xp.sqrt(xp.maximum(energies, edge**2) + 1e-30)
    return courses, 1 - (1 - firmness) * lost - firmness * lost**2


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)
