"""The heartbeats that a scan's time stamps tell of."""

from typing import NamedTuple

import numpy as np

from gadgets.mrd.header import Header, for_label
from gadgets.mrd.readouts import TICK_MS
from recon.errors import InputError

OTHER_TICKS_MS = 1.0, 0.5, 0.1, 0.01, 0.001  # none is longer than the usual, since a TR may span a whole segment
IRREGULAR = 0.2  # of the usual beat. Breathing changes it by less, and scanners reject a beat at about this
ATRIAL_SHARE = 1 / 3  # of the usual beat. It belongs to the next trigger, however long the pause before it


def tick_ms(stamps: np.ndarray, header: Header) -> float:
    """Siemens' 2.5 ms, unless readouts follow each other by the header's TR in one of the other units."""
    steps = np.diff(np.unique(stamps).astype(float))
    tr_ms = for_label(lambda: header.positive("sequenceParameters/TR"))
    if not tr_ms or not len(steps):
        return TICK_MS
    usual = steps[steps <= 1.05 * np.median(steps) + 1].mean()
    return next((unit for unit in OTHER_TICKS_MS if abs(usual * unit / tr_ms - 1) <= 0.05), TICK_MS)


class Heartbeats(NamedTuple):
    """Times are in ticks."""

    since: np.ndarray  # each readout's time since its trigger
    beat: np.ndarray  # of each readout
    lengths: np.ndarray  # of each beat
    usual: float

    @classmethod
    def of(cls, heads: np.ndarray, free_running: bool) -> "Heartbeats":
        """A `free_running` scan stops anywhere in its last beat."""
        since = heads["physiology_time_stamp"][:, 0].astype(float)
        clock = heads["acquisition_time_stamp"].astype(float)
        if not since.any():
            raise InputError(
                "Retrospective gating needs physiology time stamps, and all are 0; "
                "set cardiac_frames=0 to use the phase counter."
            )
        order = np.argsort(clock, kind="stable")
        beat = np.empty(len(heads), int)
        drops = np.diff(since[order]) < -0.25 * np.quantile(since, 0.9)
        triggers = np.diff((clock - since)[order]) > 0.25 * np.quantile(since, 0.9) if np.ptp(clock) else drops
        beat[order] = np.r_[0, np.cumsum(triggers)]
        longest = np.zeros(beat.max() + 1)
        np.maximum.at(longest, beat, since)
        steps = np.diff(np.unique(since[beat == beat[since.argmax()]]))
        lengths = longest + (float(np.median(steps)) if len(steps) else 1)
        may_be_cut = np.arange(len(lengths)) == len(lengths) - 1
        if np.ptp(clock) and len(lengths) > 1:  # the next trigger dates a beat's end, unless beats went by unrecorded
            start = np.zeros(len(lengths))
            start[beat] = clock - since
            gaps = np.diff(start)
            may_be_cut[:-1] = (gaps <= longest[:-1]) | (gaps >= 1.5 * np.median(lengths))
            lengths[:-1] = np.where(may_be_cut[:-1], lengths[:-1], gaps)
        usual = float(np.median(lengths))
        lengths[may_be_cut & (lengths < (1 - IRREGULAR) * usual)] = usual
        lengths[-1] = max(lengths[-1], usual * free_running)
        return cls(since, beat, lengths, usual)

    @property
    def is_irregular(self) -> np.ndarray:
        """Of each beat."""
        return np.asarray(abs(self.lengths / self.usual - 1) > IRREGULAR)

    def phases(self) -> np.ndarray:
        """Each readout's share of the cycle, or NaN where a pause has no place in it.

        Regular beats are stretched to one length. Systole keeps its length in the others, so they are not: an early
        trigger cuts diastole short, and a late one adds rest in its middle.
        """
        length = self.lengths[self.beat]
        is_irregular = self.is_irregular[self.beat]
        unstretched = self.since / self.usual
        from_end = 1 - (length - self.since) / self.usual
        in_or_after_pause = (length > self.usual) & (unstretched >= 1 - ATRIAL_SHARE)
        unstretched[in_or_after_pause] = np.where(from_end >= 1 - ATRIAL_SHARE, from_end, np.nan)[in_or_after_pause]
        return np.where(is_irregular, unstretched, self.since / length)


def usual_beat(heads: np.ndarray) -> float:
    """In ticks, of a scan that counts its frames itself. 0 unless its two stamps agree on when the triggers came."""
    since = heads["physiology_time_stamp"][:, 0].astype(float)
    clock = heads["acquisition_time_stamp"].astype(float)
    steps = np.diff(np.unique(clock - since))
    gaps = steps[steps > 2]
    latest = since.max()
    if not latest or not 0 < len(gaps) < len(np.unique(clock)) / 4:
        return 0.0
    # Beats may go by unrecorded, as when other slices are measured or a navigator waits.
    gaps = gaps[(gaps > 0.7 * latest) & (gaps < 1.5 * gaps.min())]
    return float(np.median(gaps)) if len(gaps) and latest < np.median(gaps) < 2 * latest else 0.0
