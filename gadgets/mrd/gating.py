"""Which cardiac frame each readout belongs to."""

import numpy as np

from gadgets.mrd.readouts import TICK_MS
from recon.errors import InputError, warn


def frames_by_counter(heads: np.ndarray) -> tuple[np.ndarray, list[int], list[float]]:
    """Each readout's frame, and each frame's number and trigger time in ms."""
    numbers, frame = np.unique(heads["idx"]["phase"], return_inverse=True)
    stamps = heads["physiology_time_stamp"][:, 0]
    return frame, numbers.tolist(), [TICK_MS * float(np.median(stamps[frame == i])) for i in range(len(numbers))]


def frames_by_time(heads: np.ndarray, count: int) -> tuple[np.ndarray, list[int], list[float]]:
    """Likewise, by each readout's share of its own heartbeat, so that beats of any length fill all frames."""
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
    if (irregular := int((lengths > 1.4 * usual).sum())) > 0:
        warn(f"{irregular} heartbeats were over 40 % longer than usual; missed triggers blur the waveform.")
    frame = np.rint(since / lengths[beat] * count).astype(int) % count
    if len(np.unique(frame)) < count:
        raise InputError(f"The time stamps cannot fill {count} cardiac frames; set cardiac_frames lower.")
    return frame, list(range(count)), [TICK_MS * usual * i / count for i in range(count)]
