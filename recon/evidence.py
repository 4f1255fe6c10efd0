"""The one rule by which a correction earns its place: it must lower this scan's misfit by more than chance would.

Chance has two parts. Noise lets any fitted number gain a little, and differently in each part of the scan. The model's
own error is much the same throughout a tissue, so it does not average out, and a false correction takes some of it up.
"""

import math

import numpy as np

PARTS = 24  # of the scan. Neighbours share the model's errors, so they count as one witness
DEVIATIONS = 3.0  # which chance reaches in three scans of a thousand
LEAN = 0.3  # of the misfit that a correction can reach. In vivo, corrections of no known error stay under that


def earns_its_place(gains: np.ndarray, reach: float = 0.0, parameters: int = 0) -> bool:
    """A paired t-test over parts of the scan.

    Args:
        gains: The share of its misfit that each voxel or line loses by the correction, with neighbours next to
            each other. As the log of before over after, no outlier decides. A single one is of all samples, whose noise
            has averaged out.
        reach: The share of each misfit's degrees of freedom that the correction can change at will.
        parameters: How many numbers the correction fitted to these misfits.
    """
    parts = [part.mean() for part in np.array_split(gains, min(PARTS, len(gains)))]
    scatter = np.std(parts, ddof=1) / math.sqrt(len(parts)) if len(parts) > 1 else 0
    return bool(gains.mean() > max(DEVIATIONS * scatter + parameters / len(gains), LEAN * reach))
