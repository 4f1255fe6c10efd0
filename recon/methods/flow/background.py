"""Eddy-current offsets: a robust polynomial fit to the phase of static tissue."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.withholding import VOLUMES, withhold

LEAST_STATIC_SHARE = 0.25  # of the voxels with signal
LEAST_VOXELS_PER_TERM = 8  # with fewer, the polynomial would fit the noise
RINGING = 0.09  # the share of an edge that truncating k-space spills into the air (Gibbs)
# Of the tissue, which is surely static; radians by which that may stir.
STILLEST_SHARE = 0.3
MOST_UNREST = 0.3
LEAST_STIR = 0.5  # of the noise is always allowed, since a prior may have held the stillest tissue quite still
ROUGHEST_EDDIES = 0.03  # radians that a polynomial leaves of real backgrounds
PROFILE_SHARE = 0.4  # of what the fit removes. A parabola leaves half
SMALL_OBJECT = 0.1  # of the view
USUAL_EDDIES = 0.15  # radians: a twentieth of the VENC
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
        usual_stir = max(2 * np.quantile(stir[tissue], STILLEST_SHARE), LEAST_STIR * noise) + 1e-6
        static = tissue & (stir <= usual_stir) & (unrest < MOST_UNREST)
        weights = np.minimum(strength[static], np.median(strength[tissue]))
        return cls(static, np.array([phase[static] for phase in phases]), weights, int(tissue.sum()))

    def is_enough(self, voxels: int | None = None) -> bool:
        """Whether all of it, or so many of its `voxels`, can stand for the whole image."""
        return (len(self.weights) if voxels is None else voxels) >= LEAST_STATIC_SHARE * self.tissue_voxels


class Offsets(NamedTuple):
    """What each encode adds to the phase of static tissue."""

    phases: Array  # (encode, x, z, y)
    orders: tuple[int | None, ...]  # of the polynomial fitted to the volume, or to each slice; None if there is none


class _Fit(NamedTuple):
    powers: list[tuple[int, ...]]
    coefficients: np.ndarray  # (encode after the first, term)
    agreeing: int  # voxels
    removed: np.ndarray  # radians, in each static voxel
    left: float  # in a typical one


def fit_background(
    images: Array, noise: float, positions: list[np.ndarray], grid: tuple[int, ...], order: int, stacked: bool
) -> Offsets:
    """The offsets on `grid`, from (encode, frame, x, z, y) images at some `positions` on it."""
    xp = backend_of(images).xp
    if stacked:
        slices = [images[..., z : z + 1, :] for z in range(grid[1])]
        fits = [fit_background(one, noise, positions, (grid[0], 1, grid[2]), order, False) for one in slices]
        return Offsets(xp.concatenate([fit.phases for fit in fits], axis=2), tuple(fit.orders[0] for fit in fits))
    static = StaticTissue.of(images, noise)
    indices = np.nonzero(static.mask)
    where = [(axis[index] - n // 2) * 2 / n for axis, index, n in zip(positions, indices, grid, strict=True)]
    fit = _best_fit(where, static.phases, static.weights, order, grid)
    if fit is None or not static.is_enough(fit.agreeing) or _is_steady_flow(fit, static, noise):
        reason = "there is too little static tissue for background correction, so eddy-current offsets remain"
        withhold("no_background_correction", [VOLUMES], reason, "background_correction=off accepts them")
        return Offsets(xp.zeros((len(images), *grid), "f4"), (None,))
    powers, coefficients = fit.powers, fit.coefficients
    offsets = xp.zeros((len(images), *grid), "f4")
    for monomial, column in zip(_monomials(powers, grid, xp), coefficients.T, strict=True):
        offsets[1:] += xp.asarray(column.astype("f4"))[:, None, None, None] * monomial
    return Offsets(offsets, (max(map(sum, powers)),))


def _is_steady_flow(fit: _Fit, static: StaticTissue, noise: float) -> bool:
    """A pump's flow is as still as tissue. But eddy currents are smooth across the view, where flow has a profile.

    Flow without one, in tubes that lie in air, gives itself away by its size.
    """
    phase_noise = noise / float(np.median(static.weights))
    has_profile = fit.left > max(2 * phase_noise + ROUGHEST_EDDIES, PROFILE_SHARE * float(np.median(fit.removed)))
    are_tubes = static.tissue_voxels < SMALL_OBJECT * static.mask.size
    return bool(has_profile or (are_tubes and np.quantile(fit.removed, 0.1) > USUAL_EDDIES))


def nearest_polynomial(phases: Array, weights: Array, order: int) -> Array:
    """To (encode, x, z, y) phases, by least squares with (x, z, y) weights. The phases come multiplied by those."""
    xp = backend_of(phases).xp
    grid = weights.shape
    terms = xp.stack(list(_monomials(_powers(order, grid), grid, xp))).reshape(-1, weights.size)
    normal = to_host((terms * weights.reshape(-1)) @ terms.T).astype("f8")
    coefficients = np.linalg.lstsq(normal, to_host(terms @ phases.reshape(len(phases), -1).T), rcond=1e-5)[0]
    return (xp.asarray(coefficients.T.astype("f4")) @ terms).reshape(phases.shape)


def _powers(order: int, grid: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Of x, z and y in each term. A short axis gets fewer."""
    return [powers for powers in product(*(range(min(order, n // 4) + 1) for n in grid)) if sum(powers) <= order]


def _monomials(powers: list[tuple[int, ...]], grid: tuple[int, ...], xp: Any) -> Iterator[Array]:
    x, z, y = (xp.asarray(((np.arange(n) - n // 2) * 2 / n).astype("f4")) for n in grid)
    return (x[:, None, None] ** a * z[:, None] ** b * y**c for a, b, c in powers)


def _best_fit(
    where: list[np.ndarray], phases: np.ndarray, weights: np.ndarray, highest: int, grid: tuple[int, ...]
) -> _Fit | None:
    """An order must earn its terms."""
    best = None
    scatter = np.inf
    for order in range(highest + 1):
        powers = _powers(order, grid)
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
            left = float(np.median(np.linalg.norm(residual, axis=0)))
            best = _Fit(powers, coefficients, int((trust > 0).sum()), np.linalg.norm(phases - residual, axis=0), left)
            scatter = spread
    return best
