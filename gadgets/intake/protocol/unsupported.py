"""Scans that would give a plausible but wrong image."""

import re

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


def check_not_echo_planar(heads: np.ndarray, corrections: bool, header: Header) -> None:
    """Bipolar echoes reverse whole images. EPI reverses every second line of one image."""
    reverse = heads["flags"] & np.uint64(REVERSE) != 0
    if not reverse.any() or header.trajectory in ("radial", "goldenangle", "spiral"):
        return
    image = heads["idx"]["set"].astype(int) << 16 | heads["idx"]["contrast"]
    polarities = reverse[image == image[reverse.argmax()]]
    if not 0.25 < polarities.mean() < 0.75:
        return
    described = "epi" in header.text("encoding/trajectoryDescription/identifier").lower()
    if corrections or described or np.mean(polarities[1:] != polarities[:-1]) > 0.6:
        raise InputError(_ECHO_PLANAR.format("the lines of one image are read in both directions"))


class TrajectoryCheck:
    """A stored trajectory must be what the header calls it: evenly sampled, parallel lines, as they are counted."""

    def __init__(self) -> None:
        self._axis: int | None = None
        self._offsets: dict[int, float] = {}  # of the first two lines seen, across the readout

    def __call__(self, readout: Readout) -> None:
        if readout.trajectory is None or not readout.trajectory.any():
            return
        head = np.frombuffer(readout.head, HEAD)[0]
        points = readout.trajectory[int(head["discard_pre"]) : len(readout.trajectory) - int(head["discard_post"]), :2]
        if len(points) > 2 and not self._fits(points.astype(float), int(head["idx"]["kspace_encode_step_1"])):
            raise InputError(
                "The header says Cartesian, but the readouts' stored trajectories are not the evenly sampled lines "
                "that their counters name; correct the header's trajectory to radial, spiral or other."
            )

    def _fits(self, points: np.ndarray, line: int) -> bool:
        if not np.isfinite(points).all():
            return False
        span = points[-1] - points[0]
        self._axis = int(abs(span).argmax()) if self._axis is None else self._axis
        even = points[0] + np.outer(np.linspace(0, 1, len(points)), span * (np.arange(len(span)) == self._axis))
        if abs(points - even).max() > STRAIGHT * abs(span[self._axis]) / (len(points) - 1):
            return False
        if len(span) == 1:
            return True
        offset = float(points[0, 1 - self._axis])
        if len(self._offsets) < 2:
            self._offsets.setdefault(line, offset)
            return True
        (first, start), (second, end) = self._offsets.items()
        step = (end - start) / (second - first)
        return abs(start + step * (line - first) - offset) <= STRAIGHT * abs(step) + 1e-3 * abs(step * (line - first))
