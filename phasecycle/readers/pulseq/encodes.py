"""A sequence's velocity encodes and cardiac frames, from its gradients and its triggers."""

from collections import Counter

import numpy as np

from gadgets.intake.protocol.velocity_encoding import MOMENT, PRODUCT

WEAKEST_MOMENT = 0.025  # s/m, which is a VENC of 20 m/s
SAME_MOMENT = 0.03  # of the largest; rasters and rounding leave less
MOST_SETS = 16


def sets_of(moments: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Where no label gives them. Readouts of one of the `lines` with other first moments are other sets."""
    _, first, line = np.unique(lines, True, True, axis=0)
    differences = moments - moments[first][line.ravel()]
    largest = abs(differences).max()
    sets = np.full(len(moments), -1)
    for number in range(MOST_SETS * (largest > WEAKEST_MOMENT)):
        is_alike = abs(differences - differences[sets.argmin()]).max(axis=1) < SAME_MOMENT * largest
        sets[is_alike & (sets < 0)] = number
        if sets.min() == 0:
            return sets
    return np.zeros(len(moments), int)


def frames_of(triggers: np.ndarray, lines: np.ndarray) -> list[int]:
    """Where no label gives them: how often each of the `lines` has been read since the trigger."""
    seen = Counter[tuple[float, ...]]()
    frames = []
    for key in map(tuple, np.column_stack([triggers, lines]).tolist()):
        frames.append(seen[key])
        seen[key] += 1
    return frames


def encodes_of(sets: np.ndarray, ends: np.ndarray, moments: np.ndarray, products: np.ndarray) -> dict[str, float]:
    """Header parameters: each set's first moments and products, less the first set's. None if the moments are alike.

    The gradients that encode the place have moments too. They grow with the `ends` of each readout in k-space.
    """
    numbers, index = np.unique(sets, return_inverse=True)
    terms = np.column_stack([np.eye(len(numbers))[index], ends / (abs(ends).max() or 1)])
    values = np.column_stack([moments, products.reshape(-1, 9)])
    fitted = np.linalg.lstsq(terms, values, rcond=1e-9)[0][: len(numbers)]
    fitted -= fitted[0]
    own_moments = fitted[:, :3]
    if (largest := abs(own_moments).max()) < WEAKEST_MOMENT:
        return {}
    own_moments[abs(own_moments) < SAME_MOMENT * largest] = 0
    named = {MOMENT.format(*place): value for place, value in np.ndenumerate(own_moments)}
    named |= {PRODUCT.format(*place): value for place, value in np.ndenumerate(fitted[:, 3:].reshape(-1, 3, 3))}
    return {name: float(value) for name, value in named.items()}
