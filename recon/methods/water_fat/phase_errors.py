"""The phase error between echoes read in opposite directions: a constant, and a slope along each axis."""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.findings import warn
from recon.methods.water_fat.residuals import FieldSearch, bright_samples
from recon.models.echoes import Echoes

SAMPLES = 1200  # voxels: hundreds for each of four unknowns
SCREENING_SAMPLES = 300  # enough to see a misfit halve
STEPS = (0.3, 0.15, 0.08, 0.04, 0.02)  # radians
# Without flags, a correction must earn its place: it must halve the misfit, and be worth a point of fat fraction.
LEAST_GAIN = 0.5
LEAST_PHASE = 0.01  # radians, which read as one point of fat
EVEN_TRAIN = 0.15  # of the spacing. Gradients that swing back and forth keep time; rounded echo times differ by less
FLAT_SHARE = 0.7  # of the bright voxels. At edges along the readout, bipolar echoes show different tissue


def odd_even_phases(images: Array, echoes: Echoes, reversed_echoes: Sequence[bool] | None) -> Array:
    """The (echo, x, z, y) phase errors without which water and fat fit these images best.

    Echoes that were flipped back upstream carry no flag, so in an even train every second one is suspected.
    """
    xp, none = backend_of(images).xp, backend_of(images).xp.zeros(images.shape, "f4")
    flagged = reversed_echoes is not None and len(set(reversed_echoes)) > 1
    if len(images) == 2:
        if flagged:
            warn(
                "bipolar_phase_in_field_map",
                "With two bipolar echoes the odd/even phase error cannot be told from the field, and stays in its map",
            )
        return none
    polarity = np.where(np.array(reversed_echoes) if flagged else np.argsort(np.argsort(echoes.times)) % 2, -1.0, 1.0)
    if not flagged:
        gaps = np.diff(np.sort(echoes.times))
        if np.ptp(gaps) > EVEN_TRAIN * gaps.mean():
            return none
        screen = _PhaseFit(images.shape[1:], echoes, polarity, *bright_samples(images, SCREENING_SAMPLES))
        if not screen.is_needed(screen.search(STEPS[::2])):
            return none
        warn(
            "unflagged_bipolar_phase",
            "Odd and even echoes differ in phase, as in a bipolar readout, though no flag says so; this is corrected",
        )
    fit = _PhaseFit(images.shape[1:], echoes, polarity, *_flat_samples(images, SAMPLES))
    best = fit.search(STEPS)
    constant = best[0] - best @ fit.middle
    if echoes.period:  # a quarter turn equals a shift of the field by half its period: take the smaller error
        constant -= np.pi / 2 * np.rint(constant / (np.pi / 2))
    x, z, y = (xp.asarray((slope * axis).astype("f4")) for slope, axis in zip(best[1:], fit.axes, strict=True))
    return xp.asarray(polarity.astype("f4"))[:, None, None, None] * (
        float(constant) + x[:, None, None] + z[:, None] + y
    )


def _flat_samples(images: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """As `bright_samples`, away from edges along x."""
    samples, bright = bright_samples(images, round(count / FLAT_SHARE))
    xp, flat = backend_of(images).xp, images.reshape(len(images), -1)
    beside = (bright + images[0, 0].size * np.array([[-1], [1]])) % flat.shape[1]
    before, behind = to_host(abs(xp.take(flat, xp.asarray(beside), axis=1))).swapaxes(0, 1)
    kept = np.argsort(abs(before - behind).sum(axis=0) / (before + behind + 1e-9).sum(axis=0))
    kept = kept[: math.ceil(FLAT_SHARE * len(kept))]
    return np.ascontiguousarray(samples[:, kept]), bright[kept]


class _PhaseFit:
    """Fits the constant and the three slopes to some bright voxels."""

    def __init__(
        self, grid: tuple[int, ...], echoes: Echoes, polarity: np.ndarray, sample: np.ndarray, bright: np.ndarray
    ) -> None:
        self.grid, self.polarity, self.sample, self.field_search = grid, polarity, sample, FieldSearch(echoes)
        self.axes = [(np.arange(n) - n // 2) * 2 / n for n in self.grid]
        where = np.unravel_index(bright, self.grid)
        terms = np.array([np.ones(len(bright)), *(axis[index] for axis, index in zip(self.axes, where, strict=True))])
        self.middle = np.r_[0, terms[1:].mean(axis=1)]
        self.terms = terms - self.middle[:, None]

    def misfit(self, coefficients: np.ndarray) -> float:
        errors = np.outer(self.polarity, coefficients @ self.terms)
        return self.field_search.misfit(self.sample * np.exp(-1j * errors).astype("c8"))

    def is_needed(self, coefficients: np.ndarray) -> bool:
        before, after = self.misfit(0 * coefficients), self.misfit(coefficients)
        return before - after > max(LEAST_GAIN * before, LEAST_PHASE**2 * self.sample.shape[1])

    def search(self, steps: Sequence[float]) -> np.ndarray:
        slopes = {0.0, self._likely_slope()}
        starts = [np.array([a, b, 0, 0]) for a in np.arange(-3, 5) * np.pi / 16 for b in slopes]
        best = min(starts, key=self.misfit)
        lowest = self.misfit(best)
        for step in steps:
            for direction in np.eye(4)[[True, *(n >= 8 for n in self.grid)]]:
                below, above = self.misfit(best - step * direction), self.misfit(best + step * direction)
                curvature = max(below + above - 2 * lowest, 1e-12)
                trial = best + step * direction * np.clip(0.5 * (below - above) / curvature, -2, 2)
                if (value := self.misfit(trial)) < lowest:
                    best, lowest = trial, value
        return best

    def _likely_slope(self) -> float:
        """Gradient delays make the slope along the readout large. It shows in the echoes' second difference."""
        steepest = min(40, np.pi / 8 * self.grid[0])  # a quarter turn for each voxel would pass for field
        slopes, (first, second, third) = np.arange(-steepest, steepest, 0.05), self.sample[:3]
        order = self.polarity[0] + self.polarity[2] - 2 * self.polarity[1]
        waves = np.exp(-1j * order * np.outer(slopes, self.terms[1]))
        return float(slopes[abs(waves @ (first * third * second.conj() ** 2)).argmax()]) if order else 0.0
