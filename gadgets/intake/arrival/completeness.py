"""Tell a scan that was aborted from one that ended.

Gadgetron closes a stream in the ordinary way when its client dies, so only the readouts can tell. Headers often
declare more than is acquired, and converters often set no flags, so it takes both to call a scan incomplete.
"""

import math

import numpy as np

from gadgets.intake.arrival.buffer import Buffer
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import END, FIRST_IN_SLICE, LAST_IN_MEASUREMENT

INCOMPLETE = "the scan is incomplete"
NOUNS = {"slice": "slices", "repetition": "repetitions", "contrast": "echoes", "set": "sets", "phase": "frames"}
FEWEST_LINES = 0.75  # of those that the other images have; random masks differ by less


def what_is_missing(buffer: Buffer, header: Header, gated: bool) -> str:
    """A clause that says what an incomplete scan lacks, or nothing."""
    if buffer.current is None or buffer.last_flags & LAST_IN_MEASUREMENT:
        return ""
    heads = buffer.current.lines.heads()
    arrived = {
        name: len(np.unique(heads["idx"][name])) for name in ("contrast", "set", *(["phase"] if not gated else []))
    }
    repetition = buffer.current.key.repetition
    arrived["slice"] = sum(key.repetition == repetition for key in buffer.keys)
    arrived["repetition"] = len({key.repetition for key in buffer.keys})
    for name, count in arrived.items():
        if count < header.count(name):
            return f"only {count} of {header.count(name)} {NOUNS[name]} arrived"
    lack = "" if buffer.last_flags & END else _what_the_last_lacks(heads, buffer, header, gated)
    return f"in slice {buffer.current.key.slice}, {lack}" if lack and header.count("slice") > 1 else lack


def _what_the_last_lacks(heads: np.ndarray, buffer: Buffer, header: Header, gated: bool) -> str:
    for axis, noun in ((1, "line"), (2, "partition")):
        counters = heads["idx"][f"kspace_encode_step_{axis}"]
        limit = header.limit(f"kspace_encoding_step_{axis}")
        size = header.triple("encodedSpace/matrixSize")[axis] or math.inf
        # Some converters declare one more than the matrix holds.
        if limit and _stops_short(counters.astype(int), limit.minimum, min(limit.maximum, limit.minimum + size - 1)):
            return f"only {noun}s {counters.min()}-{counters.max()} of {limit.minimum}-{limit.maximum} arrived"
        if _last_step_is_cut(counters.astype(int), heads["idx"][f"kspace_encode_step_{3 - axis}"].astype(int)):
            return f"its last {noun} stops short"
    if len(np.unique(heads["idx"]["average"])) < header.count("average"):
        return "not all averages arrived"
    if len(heads) < FEWEST_LINES * buffer.usual_count or (not gated and _last_image_is_short(heads)):
        return "its last image has far fewer lines than the others"
    flags = int(np.bitwise_or.reduce(heads["flags"]))
    return (
        "its last readouts are missing, since its first is flagged"
        if flags & FIRST_IN_SLICE and not flags & END
        else ""
    )


def _stops_short(counters: np.ndarray, first: int, last: float) -> bool:
    """Partial Fourier leaves out one end on purpose, so only an end that the scan was heading for counts."""
    step = int(np.diff(np.unique(counters)).max(initial=1))
    slack = step if step > 1 else 0  # where every one is taken, even one that is missing tells
    low = counters.min() - slack > first
    high = counters.max() + slack < last
    if not np.ptp(counters):
        return bool(high and last > 1)
    trend = np.corrcoef(counters, np.arange(len(counters)))[0, 1]
    return bool((low and high) or (high and trend > 0.5) or (low and trend < -0.5))


def _last_step_is_cut(outer: np.ndarray, inner: np.ndarray) -> bool:
    """Whether the inner loop ends further from its usual end, in the outer loop's last step, than ever before."""
    ends = inner[np.flatnonzero(np.diff(outer))]
    if len(ends) < 3 or len(outer) < 4 * len(ends):
        return False
    return bool(abs(inner[-1] - ends).min() > np.ptp(ends))


def _last_image_is_short(heads: np.ndarray) -> bool:
    counters = np.stack([heads["idx"][name] for name in ("contrast", "set", "phase", "average")], axis=1)
    _, image, counts = np.unique(counters, axis=0, return_inverse=True, return_counts=True)
    last = image.ravel()[-1]
    return len(counts) > 1 and bool(counts[last] < FEWEST_LINES * np.median(np.delete(counts, last)))
