"""How badly water and fat explain some echoes at each trial field (variable projection)."""

import math
from functools import cached_property

import numpy as np

from recon.backends import Array, backend_of, batches
from recon.models.echoes import Echoes

CHUNK_VALUES = 2_000_000  # 8 MB of residuals for each thread
# The search's work grows with the cube of the echoes. So many tell water from fat, and bring the solver near enough.
SEARCHED_ECHOES = 12
DECAY_STEP = 0.16  # between trial decays, as the loss of log signal over the echoes' spread
FAST_DECAY_COST = 0.02  # of the energy, for losing a further factor e over the echoes: a few times fat's own misfit


def outer_products(images: Array) -> Array:
    """(pair, ...) products s_a conj(s_b) of (echo, ...) images, for a <= b. Sums of them pool voxels."""
    return backend_of(images).xp.concatenate([images[a] * images[a:].conj() for a in range(len(images))])


def trial_decays(echoes: Echoes) -> np.ndarray:
    """From none to the fastest that the echoes can measure. Faster decay leaves fewer echoes, so steps can widen."""
    if not echoes.decays:
        return np.zeros(1)
    spread = float(np.std(echoes.times))
    reach = math.log1p(echoes.fastest_decay * spread)
    return np.expm1(np.linspace(0, reach, max(4, math.ceil(reach / DECAY_STEP) + 1))) / spread


class FieldSearch:
    def __init__(self, echoes: Echoes) -> None:
        self.echoes = echoes
        # Unevenly spaced echoes have no period: search about 7 ppm each way.
        self.span = echoes.period or 4 * echoes.shift
        steps = min(max(24, math.ceil(self.span * np.ptp(echoes.times) * 2.5)), 256)
        self.fields = (np.arange(steps) / steps - 0.5) * self.span
        self.step = self.span / steps
        self.decays = trial_decays(echoes)
        self.turns = np.exp(1j * np.outer(self.fields, echoes.times))  # (field, echo)
        fading = np.exp(-np.outer(self.decays, echoes.times))
        self.species = np.stack([fading, fading * echoes.fat], axis=2)  # (decay, echo, water or fat)

    @cached_property
    def _weights(self) -> np.ndarray:
        """(part of a product, trial): each trial's residual is linear in the echoes' outer products."""
        echoes = self.echoes
        count = len(self.echoes.times)
        rows, columns = np.triu_indices(count)
        misfit = np.eye(count) - self.species @ np.linalg.pinv(self.species)
        if count == 3:  # with decay, any three echoes fit at several fields, so the rare fast decays must cost a little
            faded = np.maximum(self.decays - echoes.usual_decay, 0) * np.ptp(echoes.times)
            misfit += FAST_DECAY_COST * np.minimum(faded**2, 1)[:, None, None] * np.eye(count)
        turned = self.turns[:, columns] * self.turns[:, rows].conj() * np.where(rows == columns, 1, 2)
        weights = (misfit[:, None, columns, rows] * turned).reshape(-1, len(rows))
        return np.concatenate([weights.real, -weights.imag], axis=1).T.astype("f4")

    def energy(self, products: Array) -> Array:
        rows, columns = np.triu_indices(len(self.echoes.times))
        return sum(products[i].real for i in np.flatnonzero(rows == columns).tolist())

    def minima(self, products: Array, count: int) -> tuple[Array, Array, Array]:
        """The fields, residuals and decays of the deepest local minima, each (..., count)."""
        backend = backend_of(products)
        xp = backend.xp
        flat = products.reshape(len(products), -1)
        weights = xp.asarray(self._weights)
        trials = xp.asarray(self.decays.astype("f4"))

        def search(voxels: slice) -> Array:
            part = flat[:, voxels]
            table = (weights.T @ xp.concatenate([part.real, part.imag])).reshape(len(self.decays), len(self.fields), -1)
            curve = xp.ascontiguousarray(table.min(axis=0).T)
            left = xp.roll(curve, 1, 1)
            right = xp.roll(curve, -1, 1)
            ranked = xp.where((curve <= left) & (curve < right), curve, np.inf)
            voxel = xp.arange(len(curve))
            best = xp.argmin(curve, axis=1)
            deepest = []
            for _ in range(count):
                at = xp.argmin(ranked, axis=1)
                deepest.append(xp.where(xp.isfinite(ranked[voxel, at]), at, best))  # too few minima: repeat the best
                ranked[voxel, at] = np.inf
            at = xp.stack(deepest, axis=1)
            a, b, c = (values[voxel[:, None], at] for values in (left, curve, right))
            shift = xp.clip(0.5 * (a - c) / (a - 2 * b + c + 1e-20), -0.5, 0.5)
            field = (at + shift) * self.step - self.span / 2
            decay, gain = _between_trials(table[:, at, voxel[:, None]].reshape(len(trials), -1), trials)
            residual = b - 0.25 * (a - c) * shift - gain.reshape(at.shape)
            return xp.stack([field.astype("f4"), residual, decay.reshape(at.shape)])

        found = xp.concatenate(
            backend.map(search, batches(backend, flat.shape[1], weights.shape[1], CHUNK_VALUES)), axis=1
        )
        fields, residuals, decays = found.reshape(3, *products.shape[1:], count)
        return fields, residuals, decays


def _between_trials(residuals: Array, trials: Array) -> tuple[Array, Array]:
    """The decay at the bottom of a parabola through (trial, voxel) residuals, and what it gains on the best trial."""
    xp = backend_of(residuals).xp
    voxel = backend_of(residuals).xp.arange(residuals.shape[1])
    if len(trials) == 1:
        return 0 * residuals[0], 0 * residuals[0]
    best = xp.argmin(residuals, axis=0)
    middle = xp.clip(best, 1, len(trials) - 2)
    a, b, c = (residuals[middle + step, voxel] for step in (-1, 0, 1))
    slope = (c - a) / 2
    bend = xp.maximum(a - 2 * b + c, 1e-20)
    shift = xp.clip(-slope, -bend, bend) / bend
    gain = xp.maximum(residuals[best, voxel] - (b + shift * (slope + shift * bend / 2)), 0)
    below = trials[middle - 1]
    above = trials[middle + 1]
    decay = trials[middle] + shift * xp.where(shift > 0, above - trials[middle], trials[middle] - below)
    return decay, gain
