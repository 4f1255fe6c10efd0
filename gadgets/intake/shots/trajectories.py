"""Where the samples of radial and spiral readouts lie. MRD defines neither a trajectory's units nor its columns."""

import math
from typing import NamedTuple

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.protocol.space import Space
from gadgets.mrd.header import Header
from recon.encodings.shots import OVERRUN
from recon.errors import InputError, warn

GOLDEN_DEGREES = 180 * (math.sqrt(5) - 1) / 2
LEAST_REACH = 0.85  # of the matrix's edge; a trajectory that ends sooner is in other units
SAME_SCALE = 0.02  # readings of the units that differ by less give the same image


class Paths(NamedTuple):
    points: np.ndarray  # (path, sample, 2 or 3): kx, ky and perhaps kz, in cycles per encoded voxel
    valid: np.ndarray  # (path, sample)
    of_readout: np.ndarray


def read_paths(scan: Selected) -> Paths:
    header, angles = scan.claims.header, scan.claims.settings.radial_angles
    if angles:
        return reversed_paths(counted_spokes(scan.heads, header, angles.lower()), scan.flipped)
    numbers = np.array(scan.lines.path_of)[scan.numbers]
    if (numbers < 0).any() or not any(scan.lines.paths[number].any() for number in np.unique(numbers)):
        raise InputError(
            f"The header's trajectory is {header.trajectory[:30]!r}, but readouts come without theirs; store the "
            "trajectories or, for a radial scan, set radial_angles to golden, uniform or a step in degrees."
        )
    paths = _stored_paths(scan, numbers)
    # A flagged readout runs backwards along a path that a forward one has too. Any other path follows its samples.
    return reversed_paths(paths, scan.flipped & np.isin(paths.of_readout, paths.of_readout[~scan.flipped]))


def _stored_paths(scan: Selected, numbers: np.ndarray) -> Paths:
    """`numbers` says which of the distinct stored trajectories each readout has."""
    stored, heads, encoded, settings = scan.lines.paths, scan.heads, scan.claims.encoded, scan.claims.settings
    kinds, of_readout = np.unique(
        np.column_stack([numbers, heads["discard_pre"], heads["discard_post"]]), axis=0, return_inverse=True
    )
    columns = {stored[number].shape[1] for number in kinds[:, 0]}
    if len(columns) > 1 or not 2 <= min(columns) <= 4:
        raise InputError(
            f"The stored trajectories have {' and '.join(map(str, sorted(columns)))} dimensions; store kx, ky and "
            "perhaps kz and a weight in all, or set radial_angles."
        )
    points = np.zeros((len(kinds), heads["number_of_samples"].max(), min(columns)), "f4")
    valid = np.zeros(points.shape[:2], bool)
    for path, (number, before, after) in enumerate(kinds.tolist()):
        kept = slice(before, max(len(stored[number]) - after, 0))
        points[path, kept], valid[path, kept] = stored[number][kept], True
    if not valid.any(axis=1).all():
        raise InputError("A readout discards all its samples; correct discard_pre and discard_post.")
    if not np.isfinite(points[..., :3]).all():
        raise InputError(
            "A stored trajectory holds NaN or infinite values; convert the scan again, or set radial_angles."
        )
    is_stack = bool(np.ptp(heads["idx"]["kspace_encode_step_2"]))
    has_kz = points.shape[2] > 2 and _third_is_kz(points, valid, encoded, is_stack, settings.trajectory_third)
    points = points[..., : 2 + has_kz]
    return Paths(
        points * _scale(points, encoded, scan.claims.recon, settings.trajectory_units), valid, of_readout.ravel()
    )


def _third_is_kz(points: np.ndarray, valid: np.ndarray, encoded: Space, is_stack: bool, chosen: str) -> bool:
    """Whether it is needed as kz. In a stack the partition counters say the same, and more exactly."""
    third = points[..., 2]
    highest, lowest = np.where(valid, third, -np.inf).max(axis=1), np.where(valid, third, np.inf).min(axis=1)
    level = (highest - lowest).max() <= 1e-4 * abs(third).max()
    is_slice = encoded.matrix[1] == 1
    if chosen == "weight" or (level and (is_stack or is_slice)):
        return False
    if chosen == "kz" or points.shape[2] == 4 or lowest.min() < -0.1 * highest.max():
        if is_slice:
            raise InputError(
                "The stored trajectories leave the plane, but the matrix has one partition; set encoded_matrix and "
                "recon_matrix, or trajectory_third=weight."
            )
        return True
    if not (is_stack or is_slice):
        raise InputError(
            "The trajectories' third dimension is never negative, so it may be kz or a density weight; "
            "set trajectory_third."
        )
    warn(
        "The trajectories' third dimension is taken for a density weight, and not used; trajectory_third overrides it."
    )
    return False


def _scale(points: np.ndarray, encoded: Space, recon: Space, chosen: str) -> np.ndarray:
    """What turns each column into cycles per voxel."""
    order, count = [0, 2, 1][: points.shape[2]], points.shape[2]
    voxel_mm, reach = np.take(encoded.voxel_mm, order), abs(points).max(axis=(0, 1))
    # An oversampled readout doubles the encoded field of view, and converters differ on which one they count by.
    views = np.take(encoded.fov_mm, order), np.take(recon.fov_mm, order), np.full(count, max(encoded.fov_mm))
    readings = [("cycles_per_voxel", np.ones(count)), ("radians_per_voxel", np.full(count, 0.5 / np.pi))]
    readings += [("cycles_per_fov", voxel_mm / fov_mm) for fov_mm in views] + [("cycles_per_metre", voxel_mm / 1e3)]
    allowed = [(name, scale) for name, scale in readings if chosen in ("auto", name)]
    inside = [(name, scale) for name, scale in allowed if (2 * reach * scale).max() <= OVERRUN]
    # A few spokes need not run along both axes, and a slab may have fewer partitions than it is reconstructed to.
    fitting = [
        (name, scale)
        for name, scale in inside
        if 2 * np.linalg.norm(points * scale, axis=2).max() >= LEAST_REACH and (2 * reach * scale)[:2].min() > 0.6
    ]
    if chosen != "auto" and inside and reach[:2].all():
        return np.asarray((fitting or inside)[0][1], "f4")
    if not fitting:
        fault = "leave the matrix" if not inside else "fit the matrix in none of the usual units"
        raise InputError(
            f"The stored trajectories reach {reach.max():.4g}, and {fault} ({encoded}); "
            "set trajectory_units, or encoded_matrix and encoded_fov_mm."
        )
    name, scale = fitting[0]
    if rivals := [other for other, factor in fitting if abs(factor / scale - 1).max() > SAME_SCALE and other != name]:
        raise InputError(f"The stored trajectories may be in {name} or in {rivals[0]}; set trajectory_units.")
    warn(f"The trajectories are taken to be in {name.replace('_', ' ')}; trajectory_units overrides it.")
    return np.asarray(scale, "f4")


def counted_spokes(heads: np.ndarray, header: Header, angles: str) -> Paths:
    """Spoke n lies n steps from the read axis towards the phase axis, and its longer side reaches the matrix's edge."""
    counters = heads["idx"]["kspace_encode_step_1"].astype(int)
    if not np.ptp(counters):
        raise InputError("radial_angles counts spokes by kspace_encode_step_1, which never changes; label the spokes.")
    spokes = max(header.count("kspace_encoding_step_1"), int(counters.max()) + 1)
    named = {"golden": GOLDEN_DEGREES, "uniform": 180 / spokes}
    step = named[angles] if angles in named else float(angles)
    fields = ("number_of_samples", "center_sample", "discard_pre", "discard_post")
    kinds, of_readout = np.unique(
        np.column_stack([counters, *(heads[name] for name in fields)]), axis=0, return_inverse=True
    )
    spoke, count, centre, before, after = kinds.T[..., None]
    if (centre >= count).any():
        raise InputError("A readout's center_sample lies beyond its end; correct it, or store the trajectories.")
    sample, angle = np.arange(count.max()), np.radians(step * spoke)
    radius = (sample - centre) / (2 * np.maximum(centre, count - centre).max())
    warn(f"Spokes are taken to turn by {step:.6g} degrees with each line, from the read towards the phase direction.")
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1).astype("f4")
    return Paths(points, (sample >= before) & (sample < count - after), of_readout.ravel())


def reversed_paths(paths: Paths, backwards: np.ndarray) -> Paths:
    if not backwards.any():
        return paths
    points, valid = paths.points.copy(), paths.valid
    for path, kept in zip(points, valid, strict=True):
        path[kept] = path[kept][::-1]
    return Paths(
        np.concatenate([paths.points, points]), np.tile(valid, (2, 1)), paths.of_readout + len(valid) * backwards
    )
