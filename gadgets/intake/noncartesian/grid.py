"""A grid that holds all that the readouts see."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from gadgets.intake.protocol.space import Space
from recon.encodings.noncartesian.kspace import NonCartesianKSpace
from recon.encodings.noncartesian.small_image import SmallImage, strongest_coils, voxels_for

GROWTH_STEP = 1 / 8  # of the field of view; coarse, so that neighbouring slices mostly share a grid
FAINTEST_SHADOW = 0.04  # of a projection's top; fainter tissue outside the grid leaves no visible streak
BETWEEN_SPOKES = 1.06  # the object may reach further in a direction that no probed spoke has
# A view every three degrees, finer than GROWTH_STEP.
PROBED_SPOKES = 64
PROBED_SAMPLES = 256
# Around the centre of k-space: several times what a small image has voxels.
PROBED_CELLS = 8
PROBED_POINTS = 2000
WIDEST_PROBE = 1.75  # fields of view
FAINTEST_OUTSIDE = 1e-3  # of the energy there. Noise and off-resonance gain a third of that from a wider image


def with_room(
    readouts: NonCartesianKSpace, voxel_mm: tuple[float, float, float], encoded: Space
) -> tuple[NonCartesianKSpace, Space]:
    """Grow the grid until it holds the object. Tissue outside it, such as the arms, would streak the whole image."""
    reach = _object_reach(readouts)
    if reach is None:  # a spiral is designed for its encoded field of view, at the least
        growth = max(
            min(encoded.matrix[axis] / readouts.grid[axis] for axis in readouts.path_axes), _needed_width(readouts)
        )
    else:
        growth = math.ceil(reach * BETWEEN_SPOKES / GROWTH_STEP) * GROWTH_STEP if reach > 1.02 else 1
    nx, nz, ny = (
        n + 2 * round(n * (growth - 1) / 2) if axis in readouts.path_axes else n for axis, n in enumerate(readouts.grid)
    )
    space = Space((nx, nz, ny), (nx * voxel_mm[0], nz * voxel_mm[1], ny * voxel_mm[2]))
    return replace(readouts, shape=(*readouts.shape[:2], nx, nz, ny)), space


def _object_reach(readouts: NonCartesianKSpace) -> float | None:
    """How far the object's shadows reach, in units of the grid's own; nothing unless the paths are even spokes."""
    across = readouts.squared_distances()
    rows = np.flatnonzero(across == across.min())
    reaches = []
    for row in np.random.default_rng(0).permutation(rows)[:PROBED_SPOKES]:
        kept = readouts.valid[readouts.lines[row, 3]]
        points = readouts.paths[readouts.lines[row, 3], kept]
        samples = readouts.data[row][:, kept]
        distances = np.linalg.norm(points, axis=1)
        middle = int(distances.argmin())
        side = min(middle, len(points) - 1 - middle, PROBED_SAMPLES // 2)
        steps = np.diff(points[middle - side : middle + side + 1], axis=0)
        if side < 8 or abs(steps - steps.mean(axis=0)).max() > 0.05 * abs(steps).max():
            return None
        profiles = np.fft.ifft(samples[:, middle - side : middle + side].astype("c16") * np.hanning(2 * side))
        shadow = np.sqrt((abs(profiles) ** 2).sum(axis=0))
        floor = 2 * np.quantile(shadow, 0.1)  # the noise, where the readout is oversampled
        lit = shadow > min(FAINTEST_SHADOW * shadow.max() + floor, shadow.max() / 2)
        farthest = abs(np.fft.fftfreq(2 * side))[lit].max(initial=0) - 0.5 / side  # less the window's blur
        reaches.append(farthest / (abs(steps.mean(axis=0)) @ readouts.path_grid / 2))
    return float(max(reaches))


def _needed_width(readouts: NonCartesianKSpace) -> float:
    """In units of the grid's own. Along an arm samples lie close, so only an image that holds all explains them."""
    across = readouts.squared_distances()
    rows = np.flatnonzero((across == across.min()) & (readouts.lines[:, 0] == readouts.lines[0, 0]))
    is_near = readouts.valid & (
        np.linalg.norm(readouts.paths * np.array(readouts.path_grid, "f4"), axis=2) < PROBED_CELLS
    )
    row, sample = (index[:PROBED_POINTS] for index in np.nonzero(is_near[readouts.lines[rows, 3]]))
    if len(readouts.path_axes) == 3 or not len(row):
        return 1.0
    points = readouts.paths[readouts.lines[rows[row], 3], sample] * np.array(readouts.path_grid)
    samples = strongest_coils(readouts.data[rows[row], :, sample]).view("f8")

    @cache
    def misfit(width: float) -> float:
        return SmallImage(points, voxels_for(PROBED_CELLS, 2, width)).misfit(samples)

    if misfit(1) < FAINTEST_OUTSIDE or (outside := misfit(1) - misfit(WIDEST_PROBE)) < FAINTEST_OUTSIDE:
        return 1.0
    widths = np.arange(1 + GROWTH_STEP, WIDEST_PROBE + 0.01, GROWTH_STEP).tolist()
    # The small image is blurred, so it explains tissue somewhat beyond its own edge.
    return GROWTH_STEP + next(width for width in widths if misfit(width) - misfit(WIDEST_PROBE) < outside / 8)
