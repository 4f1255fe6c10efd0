"""Where the samples of radial and spiral readouts lie. MRD defines neither a trajectory's units nor its columns."""

import math
from typing import NamedTuple

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.arrival.stored_steps import ROUNDING, Steps, steps_of
from gadgets.intake.cartesian.placement import place_lines
from gadgets.intake.noncartesian.units import scale_of
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.header import Header
from recon.errors import InputError
from recon.findings import warn

GOLDEN_DEGREES = 180 * (math.sqrt(5) - 1) / 2


class Paths(NamedTuple):
    points: np.ndarray  # (path, sample, 2 or 3): kx, ky and perhaps kz, in cycles per encoded voxel
    valid: np.ndarray  # (path, sample)
    of_readout: np.ndarray
    partitions: Steps | None = None  # of a stack that stores its kz


def read_paths(scan: Selected) -> Paths:
    angles = scan.protocol.settings.radial_angles
    if angles:
        return reversed_paths(counted_spokes(scan.heads, scan.protocol.header, angles.lower()), scan.flipped)
    numbers = np.array(scan.lines.path_of)[scan.numbers]
    if (numbers < 0).any():
        raise InputError(
            f"The scan is called {scan.protocol.trajectory[:30]!r}, but readouts come without a trajectory; store the "
            "trajectories or, for a radial scan, set radial_angles to golden, uniform or a step in degrees."
        )
    paths = _stored_paths(scan, numbers)
    if paths.points.shape[2] == 1 and scan.protocol.trajectory != "other":
        raise InputError(
            "The stored trajectories have 1 dimension; store kx and ky, or set radial_angles or, for lines, "
            "trajectory=other."
        )
    # A flagged readout runs backwards along a path that a forward one has too. Any other path follows its samples.
    paths = reversed_paths(paths, scan.flipped & np.isin(paths.of_readout, paths.of_readout[~scan.flipped]))
    return _on_their_lines(paths, scan) if paths.points.shape[2] == 1 else paths


def _on_their_lines(paths: Paths, scan: Selected) -> Paths:
    """Lines that are sampled on the ramps may store kx alone. Their counters give ky."""
    matrix = scan.protocol.encoded.matrix[2]
    rows, length = place_lines(scan, 1, matrix)
    kinds, of_readout = np.unique(np.column_stack([paths.of_readout, rows]), axis=0, return_inverse=True)
    kx = paths.points[kinds[:, 0]]
    ky = np.broadcast_to((kinds[:, 1, None, None] - length // 2) / matrix, kx.shape)
    return Paths(np.concatenate([kx, ky], axis=2).astype("f4"), paths.valid[kinds[:, 0]], of_readout.ravel())


def _stored_paths(scan: Selected, numbers: np.ndarray) -> Paths:
    """`numbers` says which of the distinct stored trajectories each readout has."""
    stored = scan.lines.paths
    heads = scan.heads
    kinds, of_readout = np.unique(
        np.column_stack([numbers, heads["discard_pre"], heads["discard_post"]]), axis=0, return_inverse=True
    )
    columns = {stored[number].shape[1] for number in kinds[:, 0]}
    if len(columns) > 1 or not 1 <= min(columns) <= 4:
        raise InputError(
            f"The stored trajectories have {' and '.join(map(str, sorted(columns)))} dimensions; store kx, ky and "
            "perhaps kz and a weight in all, or set radial_angles."
        )
    points = np.zeros((len(kinds), heads["number_of_samples"].max(), min(columns)), "f4")
    valid = np.zeros(points.shape[:2], bool)
    for path, (number, before, after) in enumerate(kinds.tolist()):
        kept = slice(before, max(len(stored[number]) - after, 0))
        points[path, kept] = stored[number][kept]
        valid[path, kept] = True
    if not valid.any(axis=1).all():
        raise InputError("A readout discards all its samples; correct discard_pre and discard_post.")
    if not np.isfinite(points[..., :3]).all():
        raise InputError(
            "A stored trajectory holds NaN or infinite values",
            remedy="convert the scan again, or set radial_angles",
            code="damaged_trajectory",
        )
    is_blank = np.asarray(~_moves(points, valid)[:, : 2 + (scan.protocol.encoded.matrix[1] > 1)].any(axis=1))
    if blank := np.count_nonzero(is_blank[of_readout]):
        raise InputError(
            f"{blank} of {len(heads)} stored trajectories are all zeros, or stand still; store them, flag those "
            "readouts if they are navigators or, for a radial scan, set radial_angles."
        )
    return _with_third(scan, Paths(points, valid, of_readout.ravel()))


def _moves(points: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """(path, column): how far each coordinate ranges along a readout."""
    columns = np.ascontiguousarray(np.moveaxis(points, 2, 0))  # NumPy is slow across so short an axis
    return np.asarray(
        columns.max(axis=2, where=valid, initial=-np.inf) - columns.min(axis=2, where=valid, initial=np.inf)
    ).T


def _with_third(scan: Selected, stored: Paths) -> Paths:
    """In cycles per voxel, once it is known whether a third column is kz, a stack's partition, or a weight."""
    protocol = scan.protocol
    points = stored.points[..., :3]
    counters = scan.heads["idx"]["kspace_encode_step_2"]

    def scaled(columns: int) -> Paths:
        return stored._replace(points=points[..., :columns] * scale_of(points[..., :columns], protocol)[:columns])

    if points.shape[2] < 3 or protocol.settings.trajectory_third == "weight":
        return scaled(min(points.shape[2], 2))
    rounding = ROUNDING * abs(points).max()
    partitions = protocol.encoded.matrix[1]
    is_level = _moves(points, stored.valid).max(axis=0) <= rounding
    starts = points[np.arange(len(points)), stored.valid.argmax(axis=1)][stored.of_readout].astype(float)
    if is_level.sum() == 1 and not is_level[2] and len(np.unique(starts[:, is_level])) <= partitions:
        raise InputError(
            f"Column {is_level.argmax() + 1} of the stored trajectories stays level as a stack's kz does, and the "
            "third does not, so the columns seem swapped; store them as kx, ky, kz."
        )
    if not is_level[2]:
        return scaled(2 + _varying_third_is_kz(scan, stored))
    if partitions == 1 or np.ptp(starts[:, 2]) <= rounding:
        return scaled(2)
    if not is_level[:2].any():
        cell = 1 / (scale_of(points[..., :2], protocol)[2] * partitions)
        if steps := steps_of(starts[:, 2], counters, partitions, cell):
            return scaled(2)._replace(partitions=steps)
    return scaled(3)


def _varying_third_is_kz(scan: Selected, stored: Paths) -> bool:
    is_slice = scan.protocol.encoded.matrix[1] == 1
    is_kz = stored.points.shape[2] == 4 or not is_weight(stored.points[..., 2][stored.valid], scan.protocol.settings)
    if is_kz and is_slice:
        raise InputError(
            "The stored trajectories leave the plane, but the matrix has one partition; set encoded_matrix and "
            "recon_matrix, or trajectory_third=weight."
        )
    if not (is_kz or is_slice or np.ptp(scan.heads["idx"]["kspace_encode_step_2"])):
        raise InputError(
            "The trajectories' third dimension is never negative, so it may be kz or a density weight; "
            "set trajectory_third."
        )
    return is_kz


def is_weight(third: np.ndarray, settings: IntakeSettings) -> bool:
    """Whether a third coordinate that moves along the readouts is a density weight. A kz would turn negative too."""
    if settings.trajectory_third != "auto":
        return settings.trajectory_third == "weight"
    if third.min() < -0.1 * third.max():
        return False
    warn(
        "trajectory_third_unused",
        "The trajectories' third dimension is taken for a density weight, and not used",
        "trajectory_third overrides it",
    )
    return True


def counted_spokes(heads: np.ndarray, header: Header, angles: str) -> Paths:
    """Spoke n lies n steps from the read axis towards the phase axis, and its longer side reaches the matrix's edge."""
    counters = heads["idx"]["kspace_encode_step_1"].astype(int)
    if not np.ptp(counters):
        raise InputError("radial_angles counts spokes by kspace_encode_step_1, which never changes; label the spokes.")
    spokes = max(header.count("kspace_encoding_step_1"), int(counters.max()) + 1)
    named = {"golden": GOLDEN_DEGREES, "uniform": 180 / spokes}
    step = named[angles] if angles in named else float(angles)
    if 0 < abs(abs(step) - GOLDEN_DEGREES) < 0.05 and (drift := abs(abs(step) - GOLDEN_DEGREES) * spokes) > 0.1:
        warn(
            "rounded_golden_angle",
            f"If radial_angles={angles} means the golden angle, the last spoke is {drift:.1f} degrees off",
            "set golden",
            radial_angles="golden",
        )
    fields = ("number_of_samples", "center_sample", "discard_pre", "discard_post")
    kinds, of_readout = np.unique(
        np.column_stack([counters, *(heads[name] for name in fields)]), axis=0, return_inverse=True
    )
    spoke, count, centre, before, after = kinds.T[..., None]
    if (centre >= count).any():
        raise InputError("A readout's center_sample lies beyond its end; correct it, or store the trajectories.")
    sample = np.arange(count.max())
    angle = np.radians(step * spoke)
    radius = (sample - centre) / (2 * np.maximum(centre, count - centre).max())
    warn(
        "assumed_radial_angles",
        f"Spokes are taken to turn by {step:.9g} degrees with each line, from the read towards the phase direction",
    )
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1).astype("f4")
    return Paths(points, (sample >= before) & (sample < count - after), of_readout.ravel())


def reversed_paths(paths: Paths, backwards: np.ndarray) -> Paths:
    if not backwards.any():
        return paths
    points = paths.points.copy()
    valid = paths.valid
    for path, kept in zip(points, valid, strict=True):
        path[kept] = path[kept][::-1]
    of_readout = paths.of_readout + len(valid) * backwards
    return Paths(np.concatenate([paths.points, points]), np.tile(valid, (2, 1)), of_readout, paths.partitions)
