"""The units of a stored trajectory: those in which it reaches the edge of the matrix."""

import math
from typing import NamedTuple

import numpy as np

from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.settings import UNITS
from recon.encodings.noncartesian.samples import OVERRUN
from recon.errors import InputError
from recon.findings import warn

LEAST_REACH = 0.85  # of the matrix's edge; a trajectory that ends sooner is in other units
LEAST_FORCED_REACH = 0.4  # no scan is shown on a matrix more than twice as fine as it resolves
SAME_SCALE = 0.02  # readings of the units that differ by less give the same image
SURE_MARGIN = 0.015  # designs end within a sample or two of the edge, so a reading that misses it by more is worse
WHOLE_CELL = 0.02  # what a stored number's rounding may add; a .seq file holds six digits
MM_PER_LENGTH = {"metre": 1e3, "cm": 10, "mm": 1}


class _UnitsTrial(NamedTuple):
    name: str
    scale: np.ndarray  # of each column, to cycles per voxel
    sides: np.ndarray  # how far it then reaches along each axis, where the edge is 1
    radius: float  # and in any direction

    @property
    def fits(self) -> bool:
        """A few spokes need not run along both axes, and a slab may have fewer partitions than it is shown with."""
        return bool(self.radius >= LEAST_REACH and self.sides[:2].min() > 0.6)

    @property
    def distance(self) -> float:
        """From a disc or a square that just fills the matrix."""
        return min(abs(math.log(reach + 1e-30)) for reach in (self.radius, self.sides.max()))

    def gap(self, other: "_UnitsTrial") -> float:
        return float(abs(self.scale / other.scale - 1)[: len(self.sides)].max())


def scale_of(points: np.ndarray, protocol: DeclaredProtocol) -> np.ndarray:
    """What turns kx, ky and kz into cycles per voxel, judged by (path, sample, axis) points with or without kz."""
    settings = protocol.settings
    reach = np.array([abs(one).max() for one in points.T])
    readings = []
    squares = np.square(points).reshape(-1, len(reach))
    forced = settings.trajectory_edge or settings.trajectory_units != "auto"
    for name, scale in _scales(protocol):
        if (sides := 2 * reach * scale[: len(reach)]).max() <= OVERRUN:
            radius = 2 * math.sqrt((squares @ scale[: len(reach)] ** 2).max())
            readings.append(_UnitsTrial(name, scale.astype("f4"), sides, radius))
    usable = [one for one in readings if one.fits or (forced and one.radius >= LEAST_FORCED_REACH and reach[:2].all())]
    if not usable:
        fault = "fit the matrix in none of the usual units" if readings else "leave the matrix"
        fault = (
            f"fill {readings[0].radius:.0%} of the matrix in the units that are set" if forced and readings else fault
        )
        raise InputError(
            f"The stored trajectories reach {reach.max():.4g}, and {fault} ({protocol.encoded}); "
            "set trajectory_units or trajectory_edge, or encoded_matrix and encoded_fov_mm."
        )
    # Of readings that give the same image, the first listed is the commonest.
    closest = min(usable, key=lambda one: (not one.fits, one.distance))
    best = next(one for one in usable if one.gap(closest) <= SAME_SCALE / 4)
    rivals = [one for one in usable if one.gap(best) > SAME_SCALE and one.name != best.name]
    if close := [one.name for one in rivals if one.distance < 2 * best.distance + SURE_MARGIN]:
        raise InputError(f"The stored trajectories may be in {best.name} or in {close[0]}; set trajectory_units.")
    if not forced:
        warn(
            "assumed_trajectory_units",
            f"The trajectories are taken to be in {best.name.replace('_', ' ')}",
            "trajectory_units overrides it",
        )
    elif not best.fits:
        warn(
            "trajectory_short_of_edge",
            f"In the units that are set, the trajectories fill only {best.radius:.0%} of the matrix",
        )
    return best.scale


def cycles_per(units: str) -> float:
    return 1 / (2 * np.pi) if units.startswith("radians") else 1.0


def matrix_reached(reach: np.ndarray) -> list[int]:
    """The even matrix of a trajectory that reaches so many cycles per field of view along x, y and perhaps z."""
    # A few shots need not reach as far along both axes of a square.
    in_plane = [max(reach[:2])] * 2 if min(reach[:2]) > 0.9 * max(reach[:2]) else reach[:2]
    return [max(2 * math.ceil(min(side, 1e9) - WHOLE_CELL), 1) for side in (*in_plane, *reach[2:])]


def _scales(protocol: DeclaredProtocol) -> list[tuple[str, np.ndarray]]:
    """Those that the settings allow."""
    order = [0, 2, 1]
    encoded = protocol.encoded
    ones = np.ones(3)
    if protocol.settings.trajectory_edge:
        return [("trajectory_edge", ones / (2 * protocol.settings.trajectory_edge))]
    voxel_mm = np.take(encoded.voxel_mm, order)
    # An oversampled readout doubles the encoded field of view, and converters differ on which one they count by.
    views = np.take(encoded.fov_mm, order), np.take(protocol.recon.fov_mm, order), ones * max(encoded.fov_mm)
    lengths_mm = {"voxel": [voxel_mm], "fov": views, "one": [2 * voxel_mm]}
    lengths_mm |= {name: [ones * size] for name, size in MM_PER_LENGTH.items()}
    return [
        (name, voxel_mm / length_mm * cycles_per(name))
        for name in UNITS
        if protocol.settings.trajectory_units in ("auto", name)
        for length_mm in lengths_mm[name.rpartition("_")[2]]
    ]
