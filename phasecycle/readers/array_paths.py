"""The matrix and the units of a bare array's trajectory, where no header gives either."""

import numpy as np

from gadgets.intake.noncartesian.trajectories import is_weight
from gadgets.intake.noncartesian.units import LEAST_FORCED_REACH, MM_PER_LENGTH, cycles_per, matrix_reached
from gadgets.intake.settings import IntakeSettings
from recon.encodings.noncartesian.samples import OVERRUN
from recon.errors import InputError
from recon.findings import note

LONGEST_STEP = 1.5  # cells between samples; a readout that steps further would fold the image
PROBED_PATHS = 16
GIVE_MATRIX = "set encoded_matrix to the image's x,y,z, and the units are found"


def without_weights(points: np.ndarray, settings: IntakeSettings) -> np.ndarray:
    """Of (..., sample, coordinate) points."""
    has_third = points.shape[-1] == 3 and points.ndim > 1
    may_be_weight = has_third and (settings.trajectory_third == "weight" or np.ptp(points[..., 2], axis=-1).any())
    return points[..., :2] if may_be_weight and is_weight(points[..., 2], settings) else points


def matrix_and_units(points: np.ndarray, partitions: int, settings: IntakeSettings) -> tuple[tuple[int, ...], str]:
    """`points` end in (coordinate, sample), with kx first. Cycles per field of view are tried first."""
    reach = np.array([np.nan_to_num(abs(axis), posinf=0).max() for axis in np.moveaxis(points, -2, 0)], float)
    units = settings.trajectory_units
    if matrix := settings.encoded_matrix:
        fits = LEAST_FORCED_REACH <= (2 * reach / matrix[: len(reach)]).max() <= OVERRUN
        return matrix, "cycles_per_fov" if fits and units == "auto" and not settings.trajectory_edge else units
    if units == "auto" and not settings.trajectory_edge:
        _check_cycles_per_fov(points, reach.max())
        note("assumed_trajectory_units", "the trajectory is taken to be in cycles per field of view")
        units = "cycles_per_fov"
    elif units != "auto":
        reach *= _cycles_per_fov(units, settings)[: len(reach)]
    nx, ny, *nz = matrix_reached(reach)
    if min(nx, ny) < 8:
        raise InputError(f"The trajectory spans only {nx} x {ny} cells; {GIVE_MATRIX}.")
    return (nx, ny, max([partitions, *nz])), units


def _check_cycles_per_fov(points: np.ndarray, reach: float) -> None:
    if reach <= OVERRUN * np.pi:
        raise InputError(
            f"The trajectory reaches only {reach:.3g}, as in radians or cycles per voxel, which do not tell the "
            f"matrix; {GIVE_MATRIX}."
        )
    paths = np.nan_to_num(points[(0,) * (points.ndim - 3)][:PROBED_PATHS].astype(float), posinf=0, neginf=0)
    if paths.shape[2] > 2:
        steps, bends = (np.linalg.norm(np.diff(paths, order), axis=1) for order in (1, 2))
        # Scattered points make no path, and their steps mean nothing.
        if np.median(bends) < np.median(steps) / 2 and (step := np.quantile(steps, 0.25)) > LONGEST_STEP:
            raise InputError(
                f"The trajectory's samples are {step:.3g} apart, so it is not in cycles per field of view; "
                f"{GIVE_MATRIX}."
            )


def _cycles_per_fov(units: str, settings: IntakeSettings) -> np.ndarray:
    length = units.rpartition("_")[2]
    fov_mm = settings.encoded_fov_mm or settings.recon_fov_mm
    if length == "fov" or (length in MM_PER_LENGTH and fov_mm):
        return cycles_per(units) * (np.ones(3) if length == "fov" else np.divide(fov_mm or 0, MM_PER_LENGTH[length]))
    also = " or encoded_fov_mm" if length in MM_PER_LENGTH else ""
    raise InputError(f"A trajectory in {units} does not tell the matrix; set encoded_matrix{also}.")
