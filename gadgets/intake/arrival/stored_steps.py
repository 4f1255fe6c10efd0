"""Which line or partition a readout is, by its stored trajectory. That outranks its counters."""

from typing import NamedTuple

import numpy as np

from gadgets.intake.protocol.unsupported import STRAIGHT

ROUNDING = 1e-4  # of a trajectory's reach; single precision and rotations leave less


class Steps(NamedTuple):
    """Whole cells of k-space along one axis, for each readout."""

    cells: np.ndarray
    is_centred: bool  # 0 is the centre of k-space; otherwise they only count, in the counters' range


def steps_of(values: np.ndarray, counters: np.ndarray, length: int, cell: float = 0.0) -> Steps | None:
    """Nothing unless the values keep to a grid of about this length. `cell` is its step, where that is known."""
    counters = counters.astype(int)
    span = float(np.ptp(values))
    slope, intercept = np.polyfit(counters, values, 1) if np.ptp(counters) else (0.0, 0.0)
    step = abs(slope)
    if abs(slope * counters + intercept - values).max() >= STRAIGHT * step:  # the counters are in some other order
        gaps = np.diff(np.sort(values))
        skips = np.diff(np.unique(counters))
        nearest = gaps[gaps > STRAIGHT * span / length].min(initial=span)
        step = span / round(span / nearest) / (skips.min() if len(skips) else 1)
    if cell and abs(step / cell - max(round(step / cell), 2)) < 0.02 and span / cell < length:
        step = cell  # the counters need not skip what the trajectory skips
    places = (values - values.min()) / step
    cells = np.rint(places).astype(int)
    if abs(places - cells).max() > STRAIGHT or cells.max() > 2 * length:
        return None
    if values.min() > -step / 4 or values.max() < step / 4:
        return Steps(cells + counters.min(), is_centred=False)
    return Steps(cells + int(np.floor(values.min() / step + 0.25)), is_centred=True)
