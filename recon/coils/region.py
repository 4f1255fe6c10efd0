"""Find the fully sampled centre of k-space."""

import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array
from recon.errors import CalibrationError
from recon.kspace import Box, KSpace

WIDEST = 24
NARROWEST = 6
# ESPIRiT takes opposite edges for neighbours. Nothing folds along the readout, so a gap as wide as the kernel's blur
# keeps apart the limbs that its ends cut.
READOUT_PADDING = 1.25
SHORTEST_PADDED = 16  # samples; a thinner slab has no room for the coils to vary
NO_CALIBRATION = (
    f"No calibration region: the centre of k-space needs at least {NARROWEST} consecutive lines along each "
    "undersampled axis; acquire integrated or separate reference lines."
)


class CalibrationData(NamedTuple):
    """(encode, coil, x, z, y) k-space, averaged over the frames."""

    centre: Array  # fully sampled
    wider: Array  # with its zero-filled surroundings
    readout_stretch: float  # their field of view along x, over the image's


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


def calibration_data(kspace: KSpace) -> CalibrationData:
    nx = kspace.grid[0]
    length = round(nx * READOUT_PADDING) if nx >= SHORTEST_PADDED else nx
    centre = kspace.padded_centre(length, 2 * WIDEST)
    average, sampled = centre.time_average(), centre.counts() > 0
    shared, boxes = dense_box(np.asarray(sampled.all(axis=0))), [dense_box(mask) for mask in sampled]
    best = max(range(len(boxes)), key=lambda encode: _size(boxes[encode]))
    if shared and 2 * _size(shared) >= _size(boxes[best]):
        return CalibrationData(average[(slice(None), slice(None), *shared)], average, length / nx)
    if box := boxes[best]:
        average = average[best : best + 1]
        return CalibrationData(average[(slice(None), slice(None), *box)], average, length / nx)
    raise CalibrationError(NO_CALIBRATION)
