"""Find the fully sampled centre of k-space."""

import math

import numpy as np

from recon.backends import Array
from recon.errors import CalibrationError
from recon.kspace import Box, KSpace

WIDEST = 24
NARROWEST = 6
NO_CALIBRATION = (
    f"No calibration region: the centre of k-space needs at least {NARROWEST} consecutive lines along each "
    "undersampled axis; acquire integrated or separate reference lines."
)


def dense_box(sampled: np.ndarray) -> Box | None:
    """Grow a box from the centre of an (x, z, y) mask, a face at a time, while it stays full."""
    low = [n // 2 for n in sampled.shape]
    if not sampled[tuple(low)]:
        return None
    high = [n + 1 for n in low]
    growing = [(axis, side) for axis in range(3) for side in (0, 1)]
    while growing:
        for axis, side in list(growing):
            edge = high[axis] if side else low[axis] - 1
            face: list[slice | int] = [slice(a, b) for a, b in zip(low, high, strict=True)]
            face[axis] = edge
            if 0 <= edge < sampled.shape[axis] and high[axis] - low[axis] < WIDEST and sampled[tuple(face)].all():
                (high if side else low)[axis] = edge + side
            else:
                growing.remove((axis, side))
    if any(b - a < min(NARROWEST, n // 2 + 1) for a, b, n in zip(low, high, sampled.shape, strict=True)):
        return None
    return slice(low[0], high[0]), slice(low[1], high[1]), slice(low[2], high[2])


def _size(box: Box | None) -> int:
    return math.prod(span.stop - span.start for span in box) if box else 0


def has_calibration(kspace: KSpace) -> bool:
    """Whether the frames of some encode together cover the centre."""
    return any(dense_box(counts > 0) for counts in kspace.crop(kspace.central_box(2 * WIDEST)).counts())


def calibration_data(kspace: KSpace) -> tuple[Array, Array]:
    """Dense (encode, coil, x, z, y) k-space of the centre, averaged over the frames; and with its surroundings."""
    centre = kspace.crop(kspace.central_box(2 * WIDEST))
    average, sampled = centre.time_average(), centre.counts() > 0
    shared, boxes = dense_box(np.asarray(sampled.all(axis=0))), [dense_box(mask) for mask in sampled]
    best = max(range(len(boxes)), key=lambda encode: _size(boxes[encode]))
    if shared and 2 * _size(shared) >= _size(boxes[best]):
        return average[(slice(None), slice(None), *shared)], average
    if box := boxes[best]:
        return average[(slice(best, best + 1), slice(None), *box)], average[best : best + 1]
    raise CalibrationError(NO_CALIBRATION)
