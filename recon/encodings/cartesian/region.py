"""Find the centre of k-space that the coils are calibrated on."""

import math

import numpy as np

from recon.backends import Array, backend_of, batches, to_host
from recon.encodings.base import SPARSE
from recon.encodings.cartesian.samples import CartesianSamples
from recon.encodings.samples import NEARLY_FULL, Box, CalibrationData
from recon.errors import CalibrationError

WIDEST = 24  # lines, as Uecker et al. calibrate on
NARROWEST = 6  # twice the narrowest useful kernel
# ESPIRiT takes opposite edges for neighbours. Nothing folds along the readout, so a gap as wide as the kernel's blur
# keeps apart the limbs that its ends cut.
READOUT_PADDING = 1.25
SHORTEST_PADDED = 16  # samples; a thinner slab has no room for the coils to vary
ALIKE = 2  # encodes are pooled unless that makes more than so many times the ghosts that their frames make
NO_CALIBRATION = (
    f"No calibration region: the centre of k-space needs at least {NARROWEST} consecutive lines along each "
    f"undersampled axis, or {NEARLY_FULL:.0%} of its central {2 * NARROWEST} over all frames; "
    "acquire integrated or separate reference lines."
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


def has_full_centre(kspace: CartesianSamples) -> bool:
    """Whether the frames of some encode together cover the centre."""
    return any(dense_box(counts > 0) for counts in kspace.counts()[(..., *kspace.central_box(2 * WIDEST))])


def has_calibration(kspace: CartesianSamples) -> bool:
    """A centre with holes will do, but not one of regular gaps, which folds the coils' images."""
    together = kspace.pooled() if kspace.shape[1] > 1 else kspace  # single images of echoes differ too much
    return has_full_centre(kspace) or bool(_central_shares(together).max() >= NEARLY_FULL)


def _central_shares(kspace: CartesianSamples) -> np.ndarray:
    """For each encode, how many of the innermost lines some frame has measured."""
    innermost = kspace.counts()[(..., *kspace.central_box(2 * NARROWEST))]
    return np.asarray((innermost > 0).any(axis=1).mean(axis=(1, 2)))


def calibration_data(kspace: CartesianSamples) -> CalibrationData:
    nx = kspace.grid[0]
    length = round(nx * READOUT_PADDING) if nx >= SHORTEST_PADDED else nx
    centre = kspace.padded_centre(length, 2 * WIDEST)
    if not has_calibration(centre):
        raise CalibrationError(NO_CALIBRATION)
    is_sparse_cine = kspace.shape[1] > 1 and kspace.acceleration > SPARSE
    region = _full_region if has_full_centre(centre) and not is_sparse_cine else _rough_region
    return region(centre, (length / nx, 1, 1))


def _full_region(centre: CartesianSamples, stretch: tuple[float, ...]) -> CalibrationData:
    """The lines that all encodes have or, if those are far fewer, that the fullest has."""
    average = centre.time_average()
    counts = centre.counts()
    shared = dense_box(np.asarray((counts > 0).all(axis=0)))
    boxes = [dense_box(count > 0) for count in counts]
    best = max(range(len(boxes)), key=lambda encode: _size(boxes[encode]))
    box, encodes = (shared, np.arange(len(boxes))) if 2 * _size(shared) >= _size(boxes[best]) else (boxes[best], [best])
    assert box
    # A flow scan's reference encode hardly pulsates, so its average is much the cleanest.
    ghosts = _ghost_shares(centre, average, counts)[encodes]
    calm = ghosts <= 2 * ghosts.min()
    average = average[backend_of(average).xp.asarray(np.asarray(encodes)[calm])]
    return CalibrationData(average[(..., *box)], average, stretch, float(ghosts[calm].mean()))


def _rough_region(centre: CartesianSamples, stretch: tuple[float, ...]) -> CalibrationData:
    """The mean of all frames and encodes, holes and all. Echoes differ too much, so the fullest stands for them."""
    average = centre.time_average()
    counts = centre.counts()
    ghosts = _ghost_shares(centre, average, counts)
    pooled = centre.pooled()
    pooled_average = pooled.time_average()
    pooled_ghosts = _ghost_shares(pooled, pooled_average, pooled.counts())
    are_alike = bool(pooled_ghosts[0] <= ALIKE * ghosts.mean())
    shares = _central_shares(centre)
    encode = int(shares.argmax())
    if are_alike or shares[encode] < NEARLY_FULL:
        average, counts, ghosts, encode = pooled_average, pooled.counts(), pooled_ghosts, 0
    average = average[encode : encode + 1]
    measured = np.flatnonzero(centre.valid.any(axis=0))  # a partial echo may end within the centre
    x, z, y = centre.central_box(WIDEST)
    box = slice(max(x.start, measured[0]), min(x.stop, measured[-1] + 1)), z, y
    holes = counts[encode][box] == 0
    return CalibrationData(
        average[(..., *box)], average, stretch, float(ghosts[encode]), unknown=holes, is_rough=True, is_pooled=are_alike
    )


def _ghost_shares(kspace: CartesianSamples, average: Array, counts: np.ndarray) -> np.ndarray:
    """For each encode, the expected error of an average over only some of the frames, as a share of its power."""
    xp = backend_of(average).xp
    encodes, frames = kspace.shape[:2]
    if frames == 1:
        return np.zeros(encodes)
    e, _, z, y = kspace.lines.T
    seen = np.arange(frames + 1)
    by_count = (seen > 1) * (1 - seen / frames) / np.maximum(seen * (seen - 1), 1)
    peak = abs(average).max() + 1e-30  # squares of raw values can leave float32's range
    backend = backend_of(average)
    lines = xp.ascontiguousarray(average.transpose(0, 3, 4, 1, 2))

    def unrest(rows: slice) -> np.ndarray:
        gaps = kspace.data[rows] - lines[xp.asarray(e[rows]), xp.asarray(z[rows]), xp.asarray(y[rows])]
        weights = kspace.valid_of(np.arange(len(e))[rows]) * by_count[counts[e[rows], :, z[rows], y[rows]]]
        return np.asarray((to_host(((abs(gaps) / peak) ** 2).sum(axis=1)) * weights).sum(axis=1))

    errors = np.bincount(e, np.concatenate(backend.map(unrest, batches(backend, len(e), kspace.data[0].size))), encodes)
    return np.asarray(errors / (to_host((abs(average / peak) ** 2).sum(axis=(1, 2, 3, 4))) + 1e-30))
