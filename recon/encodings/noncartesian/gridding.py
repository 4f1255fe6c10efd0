"""Calibration data for coil maps, from the centre of k-space that spokes or spirals cover densely."""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from recon.backends import centred_fft
from recon.backends.threads import parallel_map
from recon.conjugate_gradients import solve_hermitian
from recon.encodings.cartesian.region import NARROWEST, READOUT_PADDING, WIDEST, dense_box
from recon.encodings.noncartesian.pattern import Pattern
from recon.encodings.noncartesian.samples import NonCartesianSamples, Part
from recon.encodings.samples import CalibrationData, middle
from recon.errors import CalibrationError
from recon.findings import name_runs

GRIDDED = 32  # cells across: a margin around the calibration region, whose own edge would ring
COVERED = 0.5  # a cell with less lies between readouts that are over 1.2 cells apart
MOST_ENCODES = 4  # later echoes add little but time
ITERATIONS = 8  # the weights have nearly inverted it; more would amplify noise in the gaps
HARMLESS_GAP = 0.75  # cells; an image of one field of view hardly hides in less
WIDEST_GAP = 2.2  # beyond, not even the coils tell how bright the object is as a whole
THINNEST_VOLUME = 8  # partitions


class Gridded(NamedTuple):
    kspace: np.ndarray  # (encode, coil, x, z, y), of an image padded along the paths' axes
    covered: np.ndarray  # (encode, x, z, y), without that padding
    unrest: np.ndarray  # for each encode, the share of the samples' energy that one image cannot explain

    @property
    def stretch(self) -> tuple[float, ...]:
        """The padded field of view along each axis, over the image's."""
        return tuple(m / n for n, m in zip(self.covered.shape[1:], self.kspace.shape[2:], strict=True))


def gridded_centre(readouts: NonCartesianSamples) -> Gridded:
    """Fit a small image to each coil's central samples, pooled over the frames, and give its k-space."""
    centre = readouts.pooled().crop(readouts.central_box(GRIDDED), MOST_ENCODES)
    encodes = min(readouts.shape[0], MOST_ENCODES)
    grid = centre.grid
    in_plane = len(readouts.path_axes) == 2
    peak = float(abs(centre.data).max()) or 1.0  # squares of raw values can leave float32's range
    # As along a Cartesian readout, padding keeps apart what the edges of the image cut.
    padded = [round(n * READOUT_PADDING) if axis in readouts.path_axes else n for axis, n in enumerate(grid)]
    kspace = np.zeros((encodes, readouts.coils, *padded), "c8")
    covered = np.zeros((encodes, *grid), bool)
    unrest = np.zeros((2, encodes, centre.partitions))
    inner = [slice(m // 2 - n // 2, m // 2 - n // 2 + n) for n, m in zip(grid, padded, strict=True)]

    def fit(parts: list[Part]) -> None:
        """Some partitions of one encode that share a pattern are gridded together."""
        pattern = centre.groups[parts[0]].pattern
        samples = np.stack([centre.samples(centre.groups[part]) / peak for part in parts])
        adjoints = pattern.adjoint(samples.reshape(-1, samples.shape[2])).reshape(*samples.shape[:2], *pattern.grid)
        for (encode, _, z), own, adjoint in zip(parts, samples, adjoints, strict=True):
            images, unrest[:, encode, z] = _fit(pattern, own, adjoint)
            kspace[encode, :, inner[0], z if in_plane else inner[1], inner[2]] = images
            covered[encode, :, z if in_plane else slice(None)] = pattern.coverage > COVERED

    alike = groupby(centre.groups, lambda part: (part[0], id(centre.groups[part].pattern)))
    parallel_map(fit, [list(parts) for _, parts in alike])
    kspace = centred_fft(kspace, [axis + 2 for axis in readouts.path_axes]) * np.float32(peak)
    return Gridded(kspace, covered, unrest[0].sum(axis=1) / (unrest[1].sum(axis=1) + 1e-30))


def gridded_calibration(readouts: NonCartesianSamples) -> CalibrationData:
    _check_spread(readouts)
    kspace, covered, unrest = centre = gridded_centre(readouts)
    grid = covered.shape[1:]
    padded = kspace.shape[2:]
    stretch = centre.stretch
    # A flow scan's reference encode hardly pulsates, so its frames agree much the best.
    measured = covered.any(axis=(1, 2, 3))
    calm = measured & (unrest <= 2 * max(unrest[measured].min(initial=1), 1e-4))
    gap = _central_gap(readouts)
    hole = _within(readouts, grid, (1, 1, 1), gap) & (gap <= WIDEST_GAP)
    box = dense_box(np.asarray(covered[calm].all(axis=0) | hole)) if calm.any() else None
    if box is None:
        raise CalibrationError(f"No calibration region: {_why_uncovered(readouts)}")
    x, z, y = (_stretched(*axis) for axis in zip(box, grid, padded, strict=True))
    is_thin = 1 < readouts.partitions == z.stop - z.start < THINNEST_VOLUME
    unknown = _within(readouts, padded, stretch, gap)[x, z, y] if gap > HARMLESS_GAP else None
    return CalibrationData(kspace[calm][..., x, z, y], kspace[calm], stretch, 0.0, False, is_thin, unknown)


def _check_spread(readouts: NonCartesianSamples) -> None:
    for encode in range(readouts.shape[0]):
        paths = np.unique(readouts.lines[readouts.lines[:, 0] == encode, 3])
        points = readouts.paths[paths][readouts.valid[paths]].astype(float)
        if (spreads := np.linalg.eigvalsh(points.T @ points))[0] < 1e-3 * spreads[-1]:
            raise CalibrationError(
                f"No calibration region: all shots of echo or set {encode} lie along one line or plane, as a "
                "navigator's do; flag them as navigators, or check the trajectory's columns."
            )


def _central_gap(readouts: NonCartesianSamples) -> float:
    """How many cells from the centre the nearest sample lies, as after a dead time."""
    return float(np.linalg.norm(readouts.paths * np.array(readouts.path_grid, "f4"), axis=2)[readouts.valid].min())


def _within(
    readouts: NonCartesianSamples, grid: tuple[int, ...], stretch: tuple[float, ...], cells: float
) -> np.ndarray:
    """Marks what lies nearer the centre than so many cells, along the paths' axes."""
    steps = np.ix_(*((np.arange(n) - n // 2) / factor for n, factor in zip(grid, stretch, strict=True)))
    return np.broadcast_to(sum(steps[axis] ** 2 for axis in readouts.path_axes) < cells**2, grid)


def _why_uncovered(readouts: NonCartesianSamples) -> str:
    if (gap := _central_gap(readouts)) > WIDEST_GAP:
        return (
            f"the shots leave a gap of {gap:.1f} cells around the centre of k-space, and only {WIDEST_GAP:g} can be "
            "bridged; check the trajectory and discard_pre, or shorten the dead time."
        )
    central = np.arange(readouts.partitions)[middle(readouts.partitions, NARROWEST)]
    if len(missing := np.setdiff1d(central, readouts.lines[:, 2])):
        return f"the stack lacks the partitions {name_runs(missing.tolist())}; acquire them, or set center_partition."
    return (
        f"the shots cover fewer than {NARROWEST} cells across the centre of k-space; "
        "acquire more spokes or arms for each echo or set."
    )


def _stretched(span: slice, length: int, padded: int) -> slice:
    """The same part of k-space, in the finer cells of a padded image."""
    if padded == length:
        return span
    reach = min(math.floor(min(length // 2 - span.start, span.stop - length // 2) * padded / length), WIDEST // 2)
    return slice(padded // 2 - reach, padded // 2 + max(reach, 1))


def _fit(pattern: Pattern, samples: np.ndarray, adjoint: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """Coil images, and the energy of the samples that they leave unexplained, and of all."""
    images = solve_hermitian(pattern.normal, adjoint, 1e-4, ITERATIONS)
    total = float((abs(samples) ** 2).sum(axis=0) @ pattern.weights)
    return images, (max(total - float(np.vdot(images, adjoint).real), 0.0), total)
