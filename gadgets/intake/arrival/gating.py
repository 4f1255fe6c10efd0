"""Which cardiac frame each readout belongs to."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gadgets.intake.arrival.attempts import accepted
from gadgets.intake.arrival.heartbeats import Heartbeats, tick_ms, usual_beat
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import TICK_MS
from recon.adoption import adopt
from recon.errors import InputError
from recon.findings import doubt, note, warn
from recon.withholding import VOLUMES, withhold

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

MOST_FRAMES = 1000  # a frame each millisecond; a larger count is a damaged header
LIKELY_BEAT_MS = 330, 1750  # from a newborn to an athlete
SLOWEST_REVISIT_MS = 120  # systole passes between visits further apart, so nothing lies on a line between them
BLUNTING_REVISIT_MS = 70  # from here on, under two visits fall on the upstroke of systole


class Frames(NamedTuple):
    of_readout: np.ndarray  # the nearest frame
    numbers: list[int]
    trigger_ms: list[float]
    exact: np.ndarray | None = None  # each readout's time, in frames, if it was gated by its time stamp
    beat: np.ndarray | None = None
    beat_ms: float = 0.0  # the usual heartbeat; 0 if nothing tells of it
    stamps: np.ndarray = np.zeros(1)  # the clock's ticks at the readouts of a lone frame

    def of(self, chosen: np.ndarray) -> "Frames":
        """For some of the readouts."""
        assert self.exact is not None and self.beat is not None
        return self._replace(of_readout=self.of_readout[chosen], exact=self.exact[chosen], beat=self.beat[chosen])


def gated_frames(header: Header, settings: IntakeSettings) -> int:
    """How many frames the time stamps are to fill; 0 if the phase counter gives the frames."""
    count = header.parameter("RetroGatedImages") if settings.cardiac_frames is None else settings.cardiac_frames
    return round(count) if count and 2 <= count <= MOST_FRAMES else 0


def cardiac_frames(
    heads: np.ndarray, paths: np.ndarray, navigators: np.ndarray, protocol: DeclaredProtocol, assumed: Collection[str]
) -> tuple[np.ndarray, Frames]:
    """Marks the readouts that count, as `accepted` does, and gives the frames of those."""
    count = gated_frames(protocol.header, protocol.settings)
    navigators = navigators * (not protocol.settings.average_duplicates)
    is_cine = count or np.ptp(heads["idx"]["phase"])
    tick = protocol.settings.time_stamp_ms or TICK_MS
    if (
        is_cine
        and "time_stamp_ms" in assumed
        and (shown := tick_ms(heads["acquisition_time_stamp"], protocol.header)) != tick
    ):
        adopt(
            assumed,
            "time_stamp_unit",
            "the time stamps advance by the header's TR in another unit",
            time_stamp_ms=shown,
        )
    if not count:
        keep = accepted(heads, paths, navigators, None)
        return keep, frames_by_counter(heads[keep], protocol.settings.time_stamp_ms)
    beats = Heartbeats.of(heads, free_running=not protocol.is_cartesian)
    phases = beats.phases()
    beat_ms = tick * beats.usual
    keep = accepted(heads, paths, navigators, beats) & ~np.isnan(phases)
    exact = phases[keep] * count % count
    trigger_ms = [beat_ms * i / count for i in range(count)]
    _note_heart_rate(beat_ms, bool(protocol.settings.time_stamp_ms))
    nearest = np.rint(exact).astype(int) % count
    return keep, Frames(nearest, list(range(count)), trigger_ms, exact, beats.beat[keep], beat_ms)


def frames_by_counter(heads: np.ndarray, typed_ms: float | None = None) -> Frames:
    """Where the stamps do not show the triggers, the frames are taken to span one heartbeat."""
    tick = typed_ms or TICK_MS
    numbers, frame = np.unique(heads["idx"]["phase"], return_inverse=True)
    stamps = heads["physiology_time_stamp"][:, 0]
    trigger_ms = [tick * float(np.median(stamps[frame == i])) for i in range(len(numbers))]
    if len(numbers) == 1:
        return Frames(frame, numbers.tolist(), trigger_ms, stamps=heads["acquisition_time_stamp"].astype(float))
    if beat_ms := tick * usual_beat(heads):
        _note_heart_rate(beat_ms, is_unit_typed=bool(typed_ms))
    spanned_ms = float(np.ptp(trigger_ms)) * len(numbers) / (len(numbers) - 1)
    return Frames(frame, numbers.tolist(), trigger_ms, beat_ms=beat_ms or spanned_ms)


def _note_heart_rate(beat_ms: float, is_unit_typed: bool) -> None:
    said = f"heart rate is {60_000 / beat_ms:.0f} a minute"
    if LIKELY_BEAT_MS[0] <= beat_ms <= LIKELY_BEAT_MS[1] or is_unit_typed:
        note("heart_rate", f"the {said}")
    else:
        withhold("unlikely_heart_rate", [VOLUMES], f"by the time stamps, the {said}", "set time_stamp_ms")


def share_in_time(line: np.ndarray, frames: Frames) -> tuple[np.ndarray, np.ndarray, "csr_matrix"]:
    """The line and the frame of each row of k-space, and the (row, readout) weights that make the rows.

    A segmented scan revisits each line every so often, which may be rarer than the frames asked for. A frame is then
    interpolated between the visits around it. Elsewhere it is the mean of its own readouts, if it has any.
    """
    from scipy import sparse  # slow to import, and few scans are gated

    assert frames.exact is not None and frames.beat is not None
    count = len(frames.numbers)
    order = np.lexsort((frames.exact, line))
    revisit = _revisit_interval(line, frames.exact, frames.beat, SLOWEST_REVISIT_MS / frames.trigger_ms[1])
    places = []
    readouts = []
    weights = []
    for visits in np.split(order, np.flatnonzero(np.diff(line[order])) + 1):
        laps, index = np.divmod(np.arange(-2, len(visits) + 2), len(visits))  # the cycle closes
        ring = visits[index]
        times = frames.exact[ring] + laps * count
        around = np.searchsorted(times, np.arange(count), side="right") + np.arange(-2, 2)[:, None]
        own = np.bincount(frames.of_readout[visits], minlength=count)
        between = (own < 2) & (times[around[2]] - times[around[1]] <= 2 * revisit)
        frame = np.flatnonzero(between)
        binned = visits[~between[frames.of_readout[visits]]]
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
    leaving = u * (1 - u) ** 2 * gap / (times[2] - times[0])
    arriving = u * u * (u - 1) * gap / (times[3] - times[1])
    return np.stack([-leaving, 1 - rise - arriving, rise + leaving, arriving])


def _revisit_interval(line: np.ndarray, times: np.ndarray, beat: np.ndarray, longest: float) -> float:
    """The usual time between visits to a line within a heartbeat; 0 unless most readouts are such visits."""
    order = np.lexsort((times, beat, line))
    steps = np.diff(times[order])[(np.diff(line[order]) == 0) & (np.diff(beat[order]) == 0)]
    steps = steps[steps <= longest]
    return float(np.median(steps)) if len(steps) > len(line) / 2 else 0.0
