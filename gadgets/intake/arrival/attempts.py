"""Which attempt counts where lines were measured again, after a rejected breath or an irregular heartbeat."""

import numpy as np

from gadgets.intake.arrival.heartbeats import IRREGULAR, Heartbeats
from gadgets.intake.arrival.selection import places_of
from recon.findings import note, warn

LINE = ("kspace_encode_step_1", "kspace_encode_step_2", "contrast", "set", "average", "segment")


def accepted(heads: np.ndarray, paths: np.ndarray, navigators: np.ndarray, beats: Heartbeats | None) -> np.ndarray:
    """Marks the readouts to use. `paths` numbers their trajectories, and `navigators` counts those before each.

    An attempt is a heartbeat, or else what lies between two navigators. The scanner repeats one until it is accepted.
    """
    if beats is None and not np.ptp(navigators):
        return np.ones(len(heads), bool)
    attempt = np.unique(navigators, return_inverse=True)[1] if beats is None else beats.beat
    frames = heads["idx"]["phase"] * (beats is None)
    block = _blocks(attempt, np.unique(places_of(heads, LINE) << 32 | paths + 1, return_inverse=True)[1], frames)
    latest_navigator = np.zeros(len(block), int)
    last = np.zeros(block.max() + 1, int)
    np.maximum.at(latest_navigator, attempt, navigators)
    np.maximum.at(last, block, latest_navigator)
    keep = (latest_navigator == last[block]) | (len(last) == 1)  # a scan that never moves on is not repeating itself
    if not keep.all():
        note(
            "rejected_breaths", f"{np.sum(~keep)} of {len(keep)} attempts were rejected by the navigator, and left out"
        )
    if beats is not None and (irregular := keep & beats.is_irregular).any():
        replaced = irregular & np.isin(block, block[keep & ~irregular])
        _report_irregular(int(replaced.sum()), int(irregular.sum()), int(keep.sum()))
        keep &= ~replaced
    return np.asarray(keep[attempt])


def _blocks(attempt: np.ndarray, line: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Equal numbers for attempts that measure the same lines, from the same frame on."""
    owner, lines = np.divmod(np.unique(attempt * (line.max() + 1) + line), line.max() + 1)
    first = np.full(attempt.max() + 1, frame.max())
    np.minimum.at(first, attempt, frame)
    numbers: dict[tuple[int, bytes], int] = {}
    measured = zip(first.tolist(), np.split(lines, np.flatnonzero(np.diff(owner)) + 1), strict=True)
    return np.array([numbers.setdefault((start, own.tobytes()), len(numbers)) for start, own in measured])


def _report_irregular(replaced: int, irregular: int, beats: int) -> None:
    said = f"{irregular} of {beats} heartbeats were over {IRREGULAR:.0%} longer or shorter than usual"
    if replaced == irregular:
        note("rejected_heartbeats", f"{said}, and are left out, since their lines were measured again")
    else:
        left_out = (
            f"{replaced} are left out, since their lines were measured again, and the others" if replaced else "They"
        )
        warn("irregular_heartbeats", f"{said}. {left_out} are used with their systole unstretched")
