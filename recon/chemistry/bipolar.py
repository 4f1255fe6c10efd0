"""The phase error between echoes read in opposite directions: a constant, and a slope along each axis."""

import numpy as np

from recon.backends import Array, backend_of
from recon.chemistry.residuals import FINE_DECAYS, FieldSearch, bright_samples
from recon.chemistry.spectrum import Echoes
from recon.errors import warn

SAMPLES = 1200


def estimate_polarity_phase(images: Array, echoes: Echoes, polarity: np.ndarray) -> Array:
    """The (x, z, y) phase that, times each echo's polarity (+1 or -1), lets water and fat fit (echo, x, z, y) best."""
    xp, grid = backend_of(images).xp, images.shape[1:]
    if len(images) == 2:
        warn("With two bipolar echoes the odd/even phase error cannot be told from the field, and is part of its map.")
        return xp.zeros(grid, "f4")
    axes = [(np.arange(n) - n // 2) * 2 / n for n in grid]
    sample, bright = bright_samples(images, SAMPLES)
    where = np.unravel_index(bright, grid)
    terms = np.array([np.ones(len(where[0])), *(axis[index] for axis, index in zip(axes, where, strict=True))])
    middle = np.r_[0, terms[1:].mean(axis=1)]
    terms -= middle[:, None]
    search = FieldSearch(echoes, FINE_DECAYS)

    def misfit(coefficients: np.ndarray) -> float:
        corrected = sample * np.exp(-1j * np.outer(polarity, coefficients @ terms)).astype("c8")
        return search.misfit(corrected)

    # Gradient delays make the slope along the readout large; its candidates come from the echoes' second difference.
    slopes = np.arange(-40, 40, 0.05)
    bend = sample[0] * sample[2] * sample[1].conj() ** 2
    order = polarity[0] + polarity[2] - 2 * polarity[1]
    strongest = slopes[abs(np.exp(-1j * order * np.outer(slopes, terms[1])) @ bend).argmax()] if order else 0.0
    starts = [np.array([a, b, 0, 0]) for a in np.arange(-3, 5) * np.pi / 16 for b in {0.0, strongest}]
    best = min(starts, key=misfit)
    lowest = misfit(best)
    for step in (0.3, 0.15, 0.08, 0.04, 0.02):
        for direction in np.eye(4)[[True, *(n >= 8 for n in grid)]]:
            below, above = misfit(best - step * direction), misfit(best + step * direction)
            curvature = max(below + above - 2 * lowest, 1e-12)
            trial = best + step * direction * np.clip(0.5 * (below - above) / curvature, -2, 2)
            if (value := misfit(trial)) < lowest:
                best, lowest = trial, value
    constant = best[0] - best @ middle
    if echoes.period:  # a quarter turn equals a shift of the field by half its period: take the smaller error
        constant -= np.pi / 2 * np.rint(constant / (np.pi / 2))
    x, z, y = (xp.asarray((slope * axis).astype("f4")) for slope, axis in zip(best[1:], axes, strict=True))
    return float(constant) + x[:, None, None] + z[:, None] + y


def warn_if_mirrored(images: Array) -> None:
    """Whether the second of (echo, x, z, y) looks more like its neighbours once flipped along the readout."""
    xp = backend_of(images).xp
    even, odd = abs(images[0::2]).mean(axis=0), abs(images[1::2]).mean(axis=0)
    even, odd = even - even.mean(), odd - odd.mean()
    flipped = xp.roll(odd[::-1], 1 - len(odd) % 2, 0)
    if len(odd) >= 8 and float((even * (flipped - odd)).sum()) > 0.03 * float(
        xp.sqrt((even**2).sum() * (odd**2).sum())
    ):
        warn("Every second echo looks mirrored along the readout; set readout_polarity=bipolar (or monopolar).")
