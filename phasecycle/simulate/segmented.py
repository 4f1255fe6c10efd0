"""A cine as a scanner gates it: a few lines in each heartbeat, with a navigator, and with beats out of step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gadgets.mrd import readouts as flags
from gadgets.mrd.readouts import TICK_MS, Readout
from phasecycle.simulate.scans import CYCLE_MS, Simulation

# A premature beat, and the pause after it.
EARLY_MS = 500.0
PAUSE_MS = 1100.0
BREATH_MM = 10.0


class _Beat(NamedTuple):
    segment: int
    length_ms: float = CYCLE_MS
    shift_mm: float = 0.0  # along y


@dataclass(frozen=True, kw_only=True)
class SegmentedCine(Simulation):
    """Of one Cartesian slice or volume. The pulse keeps its pace in a beat of any length."""

    rejected_breaths: int = 0  # so many segments are first measured out of place, and then again
    premature_beats: int = 0
    repeats_irregular: bool = False  # their lines are measured again

    @property
    def parameters(self) -> dict[str, int]:
        return super().parameters | {"RetroGatedImages": self.frames}

    def mask(self, frame: int = 0, encode: int = 0, echo: int = 0) -> np.ndarray:
        return Simulation.mask(replace(self, frames=1))

    def _beats(self, segments: int) -> Iterator[_Beat]:
        """The troubles fall on the middle segments, which hold most of the signal."""
        middle = np.argsort(abs(np.arange(segments) - segments // 2), kind="stable").tolist()
        early = [segments // 2 - 1 + 3 * (number - self.premature_beats // 2) for number in range(self.premature_beats)]
        for segment in range(segments):
            if segment in middle[: self.rejected_breaths]:
                yield _Beat(segment, shift_mm=BREATH_MM)
            length_ms = EARLY_MS if segment in early else PAUSE_MS if segment - 1 in early else CYCLE_MS
            yield _Beat(segment, length_ms)
            if self.repeats_irregular and length_ms != CYCLE_MS:
                yield _Beat(segment)

    def readouts(self) -> Iterator[Readout]:
        noise = self._noise_source()
        maps = self.coil_maps()
        sets = self.subject.sets
        yield from self._noise_scan(noise)
        z, y = np.nonzero(self.mask())
        cine = np.array(
            [[self._lines(maps, frame, one, 0).data for one in range(sets)] for frame in range(self.frames)]
        )
        per_beat = max(1, round(CYCLE_MS / self.frames / (self.tr_ms * sets)))
        segments = np.array_split(np.arange(len(z)), -(-len(z) // per_beat))
        clock_ms = 10_000.0
        beats = list(self._beats(len(segments)))
        for number, beat in enumerate(beats, 1):
            if self.rejected_breaths:
                navigator = self._heads(data := noise(1, 64), 0, 0)
                navigator["flags"] = flags.NAVIGATOR
                yield Readout(navigator.tobytes(), data[0])
            since_ms = np.arange(0, beat.length_ms, self.tr_ms)
            visit, encode = np.divmod(np.arange(len(since_ms)), sets)
            line = segments[beat.segment][visit % len(segments[beat.segment])]
            frame, part = np.divmod(np.minimum(since_ms / CYCLE_MS * self.frames, self.frames - 1), 1)
            before, after = (cine[(frame.astype(int) + step) % self.frames, encode, line] for step in (0, 1))
            turn = np.exp(-2j * np.pi * (y[line] / self.shape[1] - 0.5) * beat.shift_mm / self.voxel_mm[1])
            data = ((before + part[:, None, None] * (after - before)) * turn[:, None, None]).astype("c8")
            data += noise(len(data), data.shape[2])
            heads = self._heads(data, round(clock_ms / self.tr_ms), 0)
            index = heads["idx"]
            index["kspace_encode_step_2"] = z[line]
            index["kspace_encode_step_1"] = y[line]
            index["set"] = encode
            heads["physiology_time_stamp"][:, 0] = np.rint(since_ms / TICK_MS)
            heads["acquisition_time_stamp"] = np.rint((clock_ms + since_ms) / TICK_MS)
            heads["flags"][-1] = flags.END * (number == len(beats))
            clock_ms += beat.length_ms
            yield from (Readout(head.tobytes(), samples) for head, samples in zip(heads, data, strict=True))
