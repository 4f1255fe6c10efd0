"""Which cardiac frame each readout belongs to."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import TICK_MS
from recon.errors import InputError
from recon.findings import doubt, warn

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MOST_FRAMES = 1000  # a frame each millisecond; a larger count is a damaged header
SLOWEST_REVISIT_MS = 120  # systole passes between visits further apart, so nothing lies on a line between them
BLUNTING_REVISIT_MS = 70  # from here on, under two visits fall on the upstroke of systole


class Frames(NamedTuple):
    of_readout: np.ndarray  # the nearest frame
    numbers: list[int]
    trigger_ms: list[float]
    exact: np.ndarray | None = None  # each readout's time, in frames, if it was gated by its time stamp
    beat: np.ndarray | None = None

    def of(self, chosen: np.ndarray) -> "Frames":
        """For some of the readouts."""
        assert self.exact is not None and self.beat is not None
        return self._replace(of_readout=self.of_readout[chosen], exact=self.exact[chosen], beat=self.beat[chosen])


def gated_frames(header: Header, settings: IntakeSettings) -> int:
    """How many frames the time stamps are to fill; 0 if the phase counter gives the frames."""
    count = header.parameter("RetroGatedImages") if settings.cardiac_frames is None else settings.cardiac_frames
    return round(count) if count and 2 <= count <= MOST_FRAMES else 0


def frames_by_counter(heads: np.ndarray) -> Frames:
    numbers, frame = np.unique(heads["idx"]["phase"], return_inverse=True)
    stamps = heads["physiology_time_stamp"][:, 0]
    trigger_ms = [TICK_MS * float(np.median(stamps[frame == i])) for i in range(len(numbers))]
    return Frames(frame, numbers.tolist(), trigger_ms)


def frames_by_time(heads: np.ndarray, count: int, free_running: bool = False) -> Frames:
    """By each readout's share of its own heartbeat, so that beats of any length fill all frames.

    A `free_running` scan stops anywhere in its last beat.
    """
    since = heads["physiology_time_stamp"][:, 0].astype(float)
    if not since.any():
        raise InputError(
            "Retrospective gating needs physiology time stamps, and all are 0; "
            "set cardiac_frames=0 to use the phase counter."
        )
    clock = heads["acquisition_time_stamp"].astype(float)
    order = np.argsort(clock, kind="stable")
    beat = np.empty(len(heads), int)
    drops = np.diff(since[order]) < -0.25 * np.quantile(since, 0.9)
    triggers = np.diff((clock - since)[order]) > 0.25 * np.quantile(since, 0.9) if np.ptp(clock) else drops
    beat[order] = np.r_[0, np.cumsum(triggers)]
    longest = np.zeros(beat.max() + 1)
    np.maximum.at(longest, beat, since)
    steps = np.diff(np.unique(since[beat == beat[since.argmax()]]))
    lengths = longest + (float(np.median(steps)) if len(steps) else 1)
    if np.ptp(clock) and len(lengths) > 1:  # the next trigger dates a beat's end, unless beats went by unrecorded
        start = np.zeros(len(lengths))
        start[beat] = clock - since
        gaps = np.diff(start)
        lengths[:-1] = np.where((gaps > longest[:-1]) & (gaps < 1.5 * np.median(lengths)), gaps, lengths[:-1])
    usual = float(np.median(lengths))
    lengths = np.where(lengths < 0.7 * usual, usual, lengths)  # cut short by the scan's end, or ectopic
    lengths[-1] = max(lengths[-1], usual * free_running)
    if (irregular := int((lengths > 1.4 * usual).sum())) > 0:
        warn(
            "irregular_heartbeats",
            f"{irregular} heartbeats were over 40 % longer than usual; missed triggers blur the waveform",
        )
    exact = since / lengths[beat] * count % count
    trigger_ms = [TICK_MS * usual * i / count for i in range(count)]
    return Frames(np.rint(exact).astype(int) % count, list(range(count)), trigger_ms, exact, beat)


def share_in_time(line: np.ndarray, frames: Frames) -> tuple[np.ndarray, np.ndarray, "csr_matrix"]:
    """The line and the frame of each row of k-space, and the (row, readout) weights that make the rows.

    A segmented scan revisits each line every so often, which may be rarer than the frames asked for. A frame is then
    interpolated between the visits around it. Elsewhere it is the mean of its own readouts, if it has any.
    """
    from scipy import sparse  # slow to import, and few scans are gated

    assert frames.exact is not None and frames.beat is not None
    count, order = len(frames.numbers), np.lexsort((frames.exact, line))
    revisit = _revisit_interval(line, frames.exact, frames.beat, SLOWEST_REVISIT_MS / frames.trigger_ms[1])
    places, readouts, weights = [], [], []
    for visits in np.split(order, np.flatnonzero(np.diff(line[order])) + 1):
        laps, index = np.divmod(np.arange(-2, len(visits) + 2), len(visits))  # the cycle closes
        ring = visits[index]
        times = frames.exact[ring] + laps * count
        around = np.searchsorted(times, np.arange(count), side="right") + np.arange(-2, 2)[:, None]
        own = np.bincount(frames.of_readout[visits], minlength=count)
        between = (own < 2) & (times[around[2]] - times[around[1]] <= 2 * revisit)
        frame, binned = np.flatnonzero(between), visits[~between[frames.of_readout[visits]]]
        places.append(int(line[visits[0]]) * count + np.r_[np.tile(frame, 4), frames.of_readout[binned]])
        readouts.append(np.r_[ring[around[:, frame]].ravel(), binned])
        weights.append(
            np.r_[_spline_weights(times[around[:, frame]], frame).ravel(), 1 / own[frames.of_readout[binned]]]
        )
    filled, row = np.unique(np.concatenate(places), return_inverse=True)
    if len(np.unique(filled % count)) < count:
        raise InputError(f"The time stamps cannot fill {count} cardiac frames; set cardiac_frames lower.")
    revisit_ms = revisit * frames.trigger_ms[1]
    if revisit > 1.2 and revisit_ms > BLUNTING_REVISIT_MS:
        doubt(
            "low_temporal_resolution",
            f"each line was measured only every {revisit_ms:.0f} ms, which blunts the systolic frames",
        )
    elif revisit > 1.2:
        warn(
            "interpolated_frames",
            f"Each line was measured about every {round(revisit_ms, -1):.0f} ms, so the frames are interpolated",
        )
    matrix = sparse.csr_matrix((np.concatenate(weights).astype("f4"), (row, np.concatenate(readouts))))
    matrix.resize(len(filled), len(line))
    return filled // count, filled % count, matrix


def _spline_weights(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Of four visits, for a time between the middle two. A straight line would cut the top off systole."""
    gap = times[2] - times[1]
    u = (at - times[1]) / gap
    # A cubic whose slope at each visit is that between its neighbours (Catmull and Rom).
    rise = u * u * (3 - 2 * u)
    leaving, arriving = u * (1 - u) ** 2 * gap / (times[2] - times[0]), u * u * (u - 1) * gap / (times[3] - times[1])
    return np.stack([-leaving, 1 - rise - arriving, rise + leaving, arriving])


def _revisit_interval(line: np.ndarray, times: np.ndarray, beat: np.ndarray, longest: float) -> float:
    """The usual time between visits to a line within a heartbeat; 0 unless most readouts are such visits."""
    order = np.lexsort((times, beat, line))
    steps = np.diff(times[order])[(np.diff(line[order]) == 0) & (np.diff(beat[order]) == 0)]
    steps = steps[steps <= longest]
    return float(np.median(steps)) if len(steps) > len(line) / 2 else 0.0
