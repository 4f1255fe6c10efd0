"""Single samples that a spark has made. Each puts stripes across the whole image, so it is better left out."""

from collections.abc import Iterable

import numpy as np

from recon.findings import note

REACH = 6  # samples to each side that tell how strong k-space is there
CONTRAST = 6  # times their root mean square. Real scans, spokes and spirals among them, reach 5
ECHO_REACH = 2  # samples; the top of an echo may be as sharp as a spike
TWIN = 2  # two peaks are alike if they differ by less than this factor
MOST_CANDIDATES = 1000  # more are the object's own, or too many to mend


def sharp_samples(sizes: np.ndarray) -> np.ndarray:
    """The (readout, sample) places in such sizes that stand far out from their neighbours along the readout."""
    if sizes.shape[1] <= 2 * REACH:
        return np.zeros((0, 2), int)
    # No other can pass, and this leaves few.
    padded = np.pad(sizes, [(0, 0), (1, 1)])
    nearest_four = padded[:, :-4] + padded[:, 1:-3] + padded[:, 3:-1] + padded[:, 4:]
    rows, columns = np.nonzero(sizes[:, 1:-1] > float(CONTRAST / np.sqrt(2 * REACH) / 2) * nearest_four)
    columns += 1
    around = columns[:, None] + np.r_[-REACH:0, 1 : REACH + 1]
    neighbours = sizes[rows[:, None], around.clip(0, sizes.shape[1] - 1)].astype(float)
    neighbours[(around < 0) | (around >= sizes.shape[1])] = 0
    measured = np.count_nonzero(neighbours, axis=1)
    level = np.sqrt((neighbours**2).sum(axis=1) / np.maximum(measured, 1))
    return np.column_stack([rows, columns])[(sizes[rows, columns] > CONTRAST * level) & (measured >= REACH)]


def are_spikes(columns: np.ndarray, sizes: np.ndarray, echoes: Iterable[int]) -> np.ndarray:
    """Marks those among a scan's `sharp_samples` that are not the object's. `echoes` are the columns of its centre.

    What repeats in the object, as a grid does, makes sharp peaks too. But those come in twins, at k and at -k.
    """
    if len(columns) > MOST_CANDIDATES:
        return np.zeros(len(columns), bool)
    is_own = np.zeros(len(columns), bool)
    are_alike = (abs(np.log(sizes[:, None] / sizes)) < np.log(TWIN)) & ~np.eye(len(sizes), dtype=bool)
    for echo in echoes:
        distances = abs(columns - echo)
        is_own |= (distances <= ECHO_REACH) | (are_alike & (abs(distances[:, None] - distances) <= 1)).any(axis=1)
    if count := np.count_nonzero(~is_own):
        note(
            "spikes_dropped",
            f"{count} {'samples were spikes, and are' if count > 1 else 'sample was a spike, and is'} left out",
        )
    return ~is_own
