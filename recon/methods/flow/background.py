"""Eddy-current offsets: a robust polynomial fit to the phase of static tissue."""

from itertools import product
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.findings import warn

LEAST_STATIC_SHARE = 0.25  # of the voxels with signal
LEAST_VOXELS_PER_TERM = 8  # with fewer, the polynomial would fit the noise
RINGING = 0.09  # the share of an edge that truncating k-space spills into the air (Gibbs)
# Of the tissue, which is surely static; radians by which that may stir.
STILLEST_SHARE = 0.3
MOST_UNREST = 0.3
EARNED = 0.95  # of the scatter, below which a higher order must get; further terms alone gain less


class StaticTissue(NamedTuple):
    mask: np.ndarray  # (x, z, y)
    phases: np.ndarray  # (encode after the first, static voxel), relative to the first and averaged over the frames
    weights: np.ndarray  # (static voxel,): the inverse of their noise, up to that of typical tissue
    tissue_voxels: int

    @classmethod
    def of(cls, images: Array, noise: float) -> "StaticTissue":
        """In (encode, frame, x, z, y) images."""
        xp = backend_of(images).xp
        relative = images[1:] * images[0].conj()
        mean = relative.mean(axis=1)
        unrest = xp.sqrt((abs(relative - mean[:, None]) ** 2).mean(axis=(0, 1))) / (abs(mean).mean(axis=0) + 1e-12)
        strength = abs(images).mean(axis=(0, 1))
        together = xp.concatenate([strength[None], unrest[None], xp.angle(mean)])
        strength, unrest, *phases = to_host(together).astype("f8")

        bright = np.quantile(strength, 0.95)
        tissue = strength > min(max(4 * noise, RINGING * bright), bright / 2)
        # Noise stirs dark voxels more, so unrest is judged against brightness, and against a tenth of a turn.
        stir = unrest * strength
        static = tissue & (stir <= 2 * np.quantile(stir[tissue], STILLEST_SHARE) + 1e-6) & (unrest < MOST_UNREST)
        weights = np.minimum(strength[static], np.median(strength[tissue]))
        return cls(static, np.array([phase[static] for phase in phases]), weights, int(tissue.sum()))

    def is_enough(self, voxels: int | None = None) -> bool:
        """Whether all of it, or so many of its `voxels`, can stand for the whole image."""
        return (len(self.weights) if voxels is None else voxels) >= LEAST_STATIC_SHARE * self.tissue_voxels


def fit_background(
    images: Array, noise: float, positions: list[np.ndarray], grid: tuple[int, ...], order: int, stacked: bool
) -> Array:
    """The (encode, x, z, y) offsets on `grid`, from (encode, frame, x, z, y) images at some `positions` on it."""
    xp = backend_of(images).xp
    if stacked:
        slices = [images[..., z : z + 1, :] for z in range(grid[1])]
        return xp.concatenate(
            [fit_background(s, noise, positions, (grid[0], 1, grid[2]), order, False) for s in slices], axis=2
        )
    static = StaticTissue.of(images, noise)
    indices = np.nonzero(static.mask)
    where = [(axis[index] - n // 2) * 2 / n for axis, index, n in zip(positions, indices, grid, strict=True)]
    offsets = xp.zeros((len(images), *grid), "f4")
    fit = _best_fit(where, static.phases, static.weights, order, grid)
    if fit is None or not static.is_enough(fit[2]):
        warn(
            "no_background_correction",
            "There is too little static tissue for background correction, so eddy-current offsets remain",
        )
        return offsets
    x, z, y = (xp.asarray(((np.arange(n) - n // 2) * 2 / n).astype("f4")) for n in grid)
    for (a, b, c), column in zip(fit[0], fit[1].T, strict=True):
        offsets[1:] += xp.asarray(column.astype("f4"))[:, None, None, None] * (
            x[:, None, None] ** a * z[:, None] ** b * y**c
        )
    return offsets


def _best_fit(
    where: list[np.ndarray], phases: np.ndarray, weights: np.ndarray, highest: int, grid: tuple[int, ...]
) -> tuple[list[tuple[int, ...]], np.ndarray, int] | None:
    """The exponents, the coefficients and the number of voxels that agree. An order must earn its terms."""
    best = None
    scatter = np.inf
    for order in range(highest + 1):
        powers = [p for p in product(*(range(min(order, n // 4) + 1) for n in grid)) if sum(p) <= order]
        if len(weights) < LEAST_VOXELS_PER_TERM * len(powers):
            break
        terms = np.stack([where[0] ** a * where[1] ** b * where[2] ** c for a, b, c in powers], axis=1)
        residual = phases - np.median(phases, axis=1, keepdims=True)
        spread = np.inf
        for _ in range(12):  # Tukey's biweight, which ignores steady flow however strong
            size = np.linalg.norm(residual, axis=0) * weights
            spread = float(np.median(size)) + 1e-9
            trust = np.clip(1 - (size / (4 * spread)) ** 2, 0, None) ** 2
            weighted = terms.T * (trust * weights**2)
            coefficients = np.linalg.lstsq(weighted @ terms, weighted @ phases.T, rcond=1e-8)[0].T
            residual = phases - coefficients @ terms.T
        if order <= 1 or spread < EARNED * scatter:
            best = (powers, coefficients, int((trust > 0).sum()))
            scatter = spread
    return best
