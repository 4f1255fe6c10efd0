"""From the readouts of a radial or spiral scan to shots on a grid that holds all they see."""

import math
from dataclasses import replace

import numpy as np

from gadgets.intake.arrival.buffer import Lines
from gadgets.intake.protocol.space import Space
from gadgets.intake.settings import IntakeSettings
from gadgets.intake.shots.trajectories import Paths, counted_spokes, reversed_paths, stored_paths, with_reversals
from gadgets.mrd.header import Header
from recon.encodings.shots import Shots
from recon.errors import InputError, warn

FINEST_ENCODING = 1.4  # times the recon resolution; no scan is acquired much finer than it is shown
GROWTH_STEP = 1 / 8  # of the field of view; coarse, so that neighbouring slices mostly share a grid
FAINTEST_SHADOW = 0.04  # of a projection's top; fainter tissue outside the grid leaves no visible streak
BETWEEN_SPOKES = 1.06  # the object may reach further in a direction that no probed spoke has
PROBED_SPOKES, PROBED_SAMPLES = 64, 256
FAT_HZ_PER_TESLA = 3.4 * 42.58
BLURRING_TURNS = 0.5  # of fat against water along a readout: a blur of one voxel


def plausible_space(encoded: Space, recon: Space) -> Space:
    """The encoded space, unless its matrix counts the samples or the shots: that would shrink or stretch the image."""
    (x, _, y), (recon_x, _, recon_y) = encoded.voxel_mm, recon.voxel_mm
    true_x = recon_x if x < recon_x / FINEST_ENCODING else x
    true_y = true_x * recon_y / recon_x
    if true_x == x and math.isclose(true_y, y, rel_tol=0.02):
        return encoded
    warn(
        f"The encoded space ({encoded}) does not suit the recon space, so the trajectories are taken to resolve "
        f"{true_x:.3g} x {true_y:.3g} mm; encoded_matrix overrides it."
    )
    nx, ny = (max(round(fov / voxel), 1) for fov, voxel in ((encoded.fov_mm[0], true_x), (encoded.fov_mm[2], true_y)))
    return Space((nx, encoded.matrix[1], ny), (nx * true_x, encoded.fov_mm[1], ny * true_y))


def read_paths(
    lines: Lines,
    numbers: np.ndarray,
    heads: np.ndarray,
    reverse: np.ndarray,
    header: Header,
    spaces: tuple[Space, Space],
    settings: IntakeSettings,
) -> Paths:
    """For the buffer's readouts with these `numbers` and `heads`. `spaces` are the encoded and the recon space."""
    if settings.radial_angles:
        return reversed_paths(counted_spokes(heads, header, settings.radial_angles.lower()), reverse)
    stored = np.array(lines.path_of)[numbers]
    if (stored < 0).any() or not any(lines.paths[number].any() for number in np.unique(stored)):
        raise InputError(
            f"The header's trajectory is {header.trajectory[:30]!r}, but readouts come without theirs; store the "
            "trajectories or, for a radial scan, set radial_angles to golden, uniform or a step in degrees."
        )
    return with_reversals(stored_paths(lines.paths, stored, heads, *spaces, settings), reverse)


def gather(lines: Lines, release: bool, numbers: np.ndarray, coils: int, samples: int) -> np.ndarray:
    """(readout, coil, sample) of the buffer's readouts with these `numbers`, padded to one length."""
    data, row = np.zeros((len(numbers), coils, samples), "c8"), np.full(lines.count, -1)
    row[numbers] = np.arange(len(numbers))
    for chunk, members in lines.chunks(release):
        if (wanted := row[members] >= 0).any():
            data[row[members[wanted]], :, : chunk.shape[2]] = chunk if wanted.all() else chunk[wanted]
    return data


def with_room(shots: Shots, voxel_mm: tuple[float, float, float], encoded: Space) -> tuple[Shots, Space]:
    """Grow the grid until it holds the object. Tissue outside it, such as the arms, would streak the whole image."""
    reach = _object_reach(shots)
    if reach is None:  # a spiral is designed for its encoded field of view
        growth = max(min(encoded.matrix[axis] / shots.grid[axis] for axis in shots.path_axes), 1)
    else:
        growth = math.ceil(reach * BETWEEN_SPOKES / GROWTH_STEP) * GROWTH_STEP if reach > 1.02 else 1
    nx, nz, ny = (
        n + 2 * round(n * (growth - 1) / 2) if axis in shots.path_axes else n for axis, n in enumerate(shots.grid)
    )
    space = Space((nx, nz, ny), (nx * voxel_mm[0], nz * voxel_mm[1], ny * voxel_mm[2]))
    return replace(shots, shape=(*shots.shape[:2], nx, nz, ny)), space


def _object_reach(shots: Shots) -> float | None:
    """How far the object's shadows reach, in units of the grid's own; nothing unless the paths are even spokes."""
    across = shots.squared_distances()
    rows = np.flatnonzero(across == across.min())
    reaches = []
    for row in np.random.default_rng(0).permutation(rows)[:PROBED_SPOKES]:
        kept = shots.valid[shots.lines[row, 3]]
        points, samples = shots.paths[shots.lines[row, 3], kept], shots.data[row][:, kept]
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
        reaches.append(farthest / (abs(steps.mean(axis=0)) @ shots.path_grid / 2))
    return float(max(reaches))


def fat_blur(shots: Shots, dwell_us: float, field_t: float) -> float:
    """The turns that fat gains on water between the centre of k-space and its edge."""
    distances = np.where(shots.valid, (shots.paths**2).sum(axis=2), np.nan)
    samples = abs(np.nanargmax(distances, axis=1) - np.nanargmin(distances, axis=1)).max()
    return float(samples * dwell_us * 1e-6 * FAT_HZ_PER_TESLA * field_t)
