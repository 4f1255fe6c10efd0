"""A run of quick repetitions is a real-time cine. Its frames are solved together, in windows that overlap."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gadgets.intake.arrival.gating import Frames
from gadgets.intake.arrival.heartbeats import tick_ms
from gadgets.intake.arrival.selected import Assembled, Origin
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import TICK_MS
from gadgets.settings import Settings
from recon.encodings.base import SPARSE
from recon.encodings.samples import FEWEST_FRAMES
from recon.findings import collect_findings, note

SLOWEST_FRAME_MS = 250  # slower images do not follow a heartbeat, and may show anything in between
WINDOW = 48  # frames: about two heartbeats, which is enough to learn their courses from
OVERLAP = 4  # frames at a window's end, which are sent from the next, where they have neighbours on both sides


def is_frame_of_run(part: Assembled, header: Header, settings: Settings) -> bool:
    """Flow is wanted over time. Other repetitions wait for each other only if they are too sparse to stand alone."""
    if header.count("repetition") < FEWEST_FRAMES or part.kspace.shape[1] > 1 or part.space.matrix[1] > 1:
        return False
    duration_ms = float(np.ptp(part.frames.stamps)) * (settings.time_stamp_ms or TICK_MS)
    has_sets = len({number for number, _ in part.encodes}) > 1
    return duration_ms <= SLOWEST_FRAME_MS and (part.undersampling > SPARSE or (has_sets and duration_ms > 0))


@dataclass
class _Run:
    """The latest frames of one slice."""

    frames: deque[Assembled] = field(default_factory=lambda: deque(maxlen=WINDOW))
    unsent: int = 0  # the last of them
    seen: int = 0


class RealTimeRuns:
    def __init__(self, header: Header, settings: Settings) -> None:
        self.header = header
        self.settings = settings
        self._runs: dict[Hashable, _Run] = {}
        self._tick_ms = settings.time_stamp_ms
        self._first_stamp = 0.0

    def joined(self, arrivals: Iterable[Assembled]) -> Iterator[Assembled]:
        """Each window once it is full, as one slice with frames. What belongs to no run passes through."""
        for part in arrivals:
            if not is_frame_of_run(part, self.header, self.settings):
                yield part
                continue
            kind = part.key.slice, part.kspace.shape, part.kspace.data.shape[1:], *part.encodes
            run = self._runs.setdefault(kind, _Run())
            run.frames.append(part)
            run.unsent += 1
            run.seen += 1
            if run.seen == self.header.count("repetition"):
                yield self._window(run, kept_back=0)
            elif len(run.frames) == WINDOW and run.unsent >= WINDOW - OVERLAP:
                yield self._window(run, kept_back=OVERLAP)
        yield from (self._window(run, kept_back=0) for run in self._runs.values() if run.unsent)

    def _window(self, run: _Run, kept_back: int) -> Assembled:
        parts = list(run.frames)
        sent = range(len(parts) - run.unsent, len(parts) - kept_back)
        run.unsent = kept_back
        with collect_findings([finding for part in parts for finding in part.findings]) as findings:
            note("real_time", "the repetitions are solved together, as the frames of a real-time cine")
            origins = self._timed(parts)
        first = parts[sent[0]]
        numbers = list(range(len(parts)))
        return replace(
            first.measured_with(kspace=first.kspace.from_frames([part.kspace for part in parts])),
            frames=Frames(np.array(numbers), numbers, [0.0] * len(parts)),
            repetitions={frame: origins[frame] for frame in sent},
            findings=list(dict.fromkeys(findings)),
        )

    def _timed(self, parts: list[Assembled]) -> list[Origin]:
        """With the middle of each frame's readouts, if the frames follow each other closely enough to make a curve."""
        origins = [part.without_samples() for part in parts]
        stamps = np.array([np.mean(part.frames.stamps) for part in parts])
        if not self._tick_ms:
            self._tick_ms = tick_ms(np.concatenate([part.frames.stamps for part in parts]), self.header)
        self._first_stamp = self._first_stamp or float(stamps[0])
        if not 0 < self._tick_ms * np.ptp(stamps) <= SLOWEST_FRAME_MS * (len(parts) - 1):
            return origins
        times_ms = (stamps - self._first_stamp) * self._tick_ms
        return [replace(origin, run_ms=time) for origin, time in zip(origins, times_ms.tolist(), strict=True)]
