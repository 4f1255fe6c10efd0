"""Velocity encodings: what each set of readouts adds to the phase."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon.errors import InputError
from recon.options import SignedOptions, option
from recon.protocol import Protocol

DIRECTIONS = ("read", "phase", "slice")
ARRAY_AXIS = (0, 2, 1)  # of each direction, in (x, z, y)
# One row per set, in units of pi v / VENC along read, phase and slice.
SCHEMES = {
    "slice": [[0, 0, 0], [0, 0, 1]],
    "read": [[0, 0, 0], [1, 0, 0]],
    "phase": [[0, 0, 0], [0, 1, 0]],
    "simple": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "balanced": np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2,
    "hadamard": np.array([[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]) / 2,
}


@dataclass(frozen=True, kw_only=True)
class FlowOptions(SignedOptions):
    """Options of flow imaging."""

    flow_encoding: str | None = option(
        None, "The scheme; by default `slice` for two sets and `simple` for four.", choices=tuple(SCHEMES)
    )
    flow_matrix: tuple[tuple[float, ...], ...] | None = option(
        None,
        "Your own scheme: a row per set of read, phase and slice moments, in units of pi v / VENC.",
        span=(-100, 100),
        unset=(0, -1),
    )
    background_correction: bool = option(True, "Remove eddy-current offsets by a fit to static tissue.")
    background_order: int = option(2, "Highest order of that fit; a lower one is used if it fits as well.", span=(0, 3))
    unwrap_velocity: bool = option(True, "Unwrap aliased velocities in space and time.")
    divergence_free: bool = option(True, "Use divergence-free wavelets where there are three components in 3D.")
    temporal_prior: bool = option(True, "Regularise across cardiac frames.")
    learn_time_courses: bool = option(
        True, "Refine a cine in a second pass, with each voxel's prior on its time course."
    )


def check_venc(venc_cm_s: Sequence[float]) -> None:
    if len(venc_cm_s) not in (1, 3) or not all(0.01 <= venc <= 2000 for venc in venc_cm_s):
        cause = " (a decimal comma makes two values of one)" if len(venc_cm_s) == 2 else ""
        raise InputError(
            f"The VENC is implausible{cause}; set venc_cm_s to one value, or three (read, phase, slice), in cm/s."
        )


@dataclass(frozen=True)
class Scheme:
    """The unknown phases are the background and one per encoded direction: its velocity times `gain`."""

    name: str
    matrix: np.ndarray  # (set, 1 + directions)
    directions: tuple[int, ...]  # indices into DIRECTIONS, ordered as the array's axes
    gain: float  # radians per cm/s

    @classmethod
    def plan(cls, sets: int, venc_cm_s: Sequence[float], options: FlowOptions) -> "Scheme":
        check_venc(venc_cm_s)
        name = "custom" if options.flow_matrix else options.flow_encoding or {2: "slice", 4: "simple"}.get(sets, "")
        rows = options.flow_matrix or SCHEMES.get(name, [])
        if len(rows) != sets or any(len(row) != 3 for row in rows):
            raise InputError(
                f"The scan has {sets} velocity encodes, which {f'the {name}' if name else 'no built-in'} scheme "
                f"{'does not match' if name else 'has'}; set flow_encoding, or flow_matrix with three moments per set."
            )
        gain = np.pi / float(np.mean(venc_cm_s))
        moments = np.array(rows, float) * np.pi / np.asarray(venc_cm_s) / gain
        directions = tuple(d for d in (0, 2, 1) if np.ptp(moments[:, d]) > 0)
        matrix = np.column_stack([np.ones(sets), moments[:, directions]])
        if not directions or np.linalg.matrix_rank(matrix) < matrix.shape[1]:
            raise InputError(
                "flow_matrix does not determine its velocities; give one independent row more than directions."
            )
        return cls(name, matrix, directions, gain)

    @property
    def decoder(self) -> np.ndarray:
        """From the phases of sets 1, 2, ... relative to set 0, to the velocity phases."""
        return np.linalg.pinv(self.matrix)[1:, 1:]

    @property
    def unwrapping_order(self) -> tuple[list[int], list[int]]:
        """Of the sets after the first: those of the highest VENCs that give all directions, and then the others."""
        moments = self.matrix[1:, 1:] - self.matrix[0, 1:]
        leading: list[int] = []
        by_size = np.argsort(np.linalg.norm(moments, axis=1), kind="stable").tolist()
        for index in by_size:
            if np.linalg.matrix_rank(moments[[*leading, index]]) > len(leading):
                leading.append(index)
        return leading, [index for index in by_size if index not in leading]

    @property
    def noise_gain(self) -> float:
        """Noise in a velocity phase, for unit noise in each set's phase."""
        return float(np.linalg.norm(np.linalg.pinv(self.matrix)[1:], axis=1).mean())

    @property
    def covariance(self) -> np.ndarray:
        """Of the velocity phases along read, phase and slice, likewise. Those that are not encoded have 0."""
        rows = np.zeros((len(DIRECTIONS), len(self.matrix)))
        rows[list(self.directions)] = np.linalg.pinv(self.matrix)[1:]
        return rows @ rows.T


@dataclass(frozen=True, kw_only=True)
class FlowProtocol(Protocol):
    venc_cm_s: tuple[float, ...]  # one, or three: read, phase, slice
    scheme: Scheme
    concomitant_phase: np.ndarray | None = None  # (set, x, z, y) radians, from the Maxwell terms
