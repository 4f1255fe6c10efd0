"""Scans that would give a plausible but wrong image."""

import re
from contextlib import suppress

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.readouts import HEAD, REVERSE, Readout
from recon.errors import InputError

_ECHO_PLANAR = (
    "The scan is echo-planar (EPI), as {}, and would show ghosts; "
    "use an EPI reconstruction, such as Gadgetron's epi.xml."
)
_MULTIBAND_PARAMETERS = ("MultiBandFactor", "MultibandFactor", "SliceAccelerationFactor")
STRAIGHT = 0.3  # of the step between samples, or between lines
NOT_LINES = (
    "The header says Cartesian, but the readouts' stored trajectories are not evenly sampled lines on one grid; "
    "set trajectory to radial, spiral or other."
)


def check_header(header: Header) -> None:
    names = header.trajectory, header.sequence_type
    if any(re.search(r"(?<![a-z])epi(?![a-z])|echo.?planar", name, re.IGNORECASE) for name in names):
        raise InputError(_ECHO_PLANAR.format("its header says"))
    factors = [header.number("encoding/parallelImaging/multiband/multiband_factor")]
    if (factor := max(filter(None, factors + [*map(header.parameter, _MULTIBAND_PARAMETERS)]), default=1)) > 1:
        raise InputError(
            f"The scan is simultaneous multi-slice (multiband factor {factor:g}), and its slices would lie on top of "
            "each other; use a reconstruction that separates them."
        )


def check_flat_top(header: Header, head: np.void) -> None:
    """Refuse lines that the header's trapezoid puts on its ramps, where their samples lie closer together."""
    entries = header.root.findall("encoding/trajectoryDescription/*[name][value]")
    named = {(entry.findtext("name") or "").strip().lower(): entry.findtext("value") or "" for entry in entries}
    misplaced = 0.0  # samples, at the worse end
    with suppress(KeyError, ValueError, ZeroDivisionError):
        ramp_us = float(named["rampuptime"])
        flat_us = float(named["flattoptime"])
        dwell_us = float(named.get("dwelltime", 0)) or float(head["sample_time_us"])
        count = int(head["number_of_samples"])
        start_us = float(named.get("acqdelaytime", ramp_us + (flat_us - count * dwell_us) / 2))
        early_us = ramp_us - start_us - int(head["discard_pre"]) * dwell_us
        late_us = start_us + (count - int(head["discard_post"])) * dwell_us - ramp_us - flat_us
        misplaced = min(max(early_us, late_us, 0), 1e9) ** 2 / (2 * ramp_us * dwell_us)
    if misplaced > STRAIGHT:
        raise InputError(
            "The header's trajectoryDescription puts samples on the gradient's ramps, which would warp the image; "
            "store kx with each readout and set trajectory to other, or to cartesian if they are regridded already."
        )


def check_not_echo_planar(heads: np.ndarray, corrections: bool, header: Header, trajectory: str) -> None:
    """Bipolar echoes reverse whole images. EPI reverses every second line of one image."""
    reverse = heads["flags"] & np.uint64(REVERSE) != 0
    if not reverse.any() or trajectory in ("radial", "goldenangle", "spiral"):
        return
    image = heads["idx"]["set"].astype(int) << 16 | heads["idx"]["contrast"]
    polarities = reverse[image == image[reverse.argmax()]]
    if not 0.25 < polarities.mean() < 0.75:
        return
    described = "epi" in header.text("encoding/trajectoryDescription/identifier").lower()
    if corrections or described or np.mean(polarities[1:] != polarities[:-1]) > 0.6:
        raise InputError(_ECHO_PLANAR.format("the lines of one image are read in both directions"))


def readout_column(moves: np.ndarray) -> int:
    """Which of a line's coordinates is kx, from how far each moves. A third that moves too is a density weight."""
    return int(moves[:2].argmax()) if moves[:2].any() or len(moves) < 3 else 2


class TrajectoryCheck:
    """A stored trajectory must be what the header calls it: evenly sampled, parallel lines."""

    def __init__(self) -> None:
        self._column: int | None = None

    def __call__(self, readout: Readout) -> None:
        if readout.trajectory is None or not readout.trajectory.any():
            return
        head = np.frombuffer(readout.head, HEAD)[0]
        points = readout.trajectory[int(head["discard_pre"]) : len(readout.trajectory) - int(head["discard_post"]), :3]
        if len(points) > 2 and not self._fits(points.astype(float)):
            raise InputError(NOT_LINES)

    def _fits(self, points: np.ndarray) -> bool:
        if not np.isfinite(points[:, :2]).all():
            return False
        span = points[-1] - points[0]
        self._column = column = readout_column(abs(span)) if self._column is None else self._column
        even = points[0] + np.outer(np.linspace(0, 1, len(points)), span * (np.arange(len(span)) == column))
        step = abs(span[column:][:1]).sum() / (len(points) - 1)
        return bool(abs(points - even)[:, : max(column + 1, 2)].max() <= STRAIGHT * step)
