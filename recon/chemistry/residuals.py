"""How badly water and fat explain some echoes at each trial field (variable projection)."""

import math

import numpy as np

from recon.backends import Array, backend_of
from recon.chemistry.spectrum import Echoes

CHUNK_VALUES = 2_000_000


def outer_products(images: Array) -> Array:
    """(pair, ...) products s_a conj(s_b) of (echo, ...) images, for a <= b. Sums of them pool voxels."""
    rows, columns = np.triu_indices(len(images))
    return backend_of(images).xp.stack(
        [images[a] * images[b].conj() for a, b in zip(rows.tolist(), columns.tolist(), strict=True)]
    )


class FieldSearch:
    def __init__(self, echoes: Echoes) -> None:
        self.echoes, count = echoes, len(echoes.times)
        # Unevenly spaced echoes have no period: search about 7 ppm each way.
        self.span = echoes.period or 4 * echoes.shift
        steps = min(max(24, math.ceil(self.span * np.ptp(echoes.times) * 2.5)), 256)
        self.fields = (np.arange(steps) / steps - 0.5) * self.span
        self.step = self.span / steps
        self.decays = np.array([0.0, 0.15, 0.35, 0.7] if echoes.decays else [0.0]) / echoes.spread
        rates = 1j * self.fields - self.decays[:, None]
        basis = np.exp(rates[..., None] * echoes.times)[..., None] * np.stack([np.ones(count), echoes.fat], axis=1)
        rows, columns = np.triu_indices(count)
        misfit = np.eye(count) - basis @ np.linalg.pinv(basis)
        weights = (misfit[..., columns, rows] * np.where(rows == columns, 1, 2)).reshape(-1, len(rows))
        self._weights = np.concatenate([weights.real, -weights.imag], axis=1).T.astype("f4")
        self._diagonal = np.flatnonzero(rows == columns).tolist()

    def energy(self, products: Array) -> Array:
        return sum(products[i].real for i in self._diagonal)

    def minima(self, products: Array, count: int) -> tuple[Array, Array, Array]:
        """The fields, residuals and decays of the deepest local minima, each (..., count)."""
        backend = backend_of(products)
        xp, flat = backend.xp, products.reshape(len(products), -1)
        weights, trials = xp.asarray(self._weights), xp.asarray(self.decays.astype("f4"))
        step = max(1, CHUNK_VALUES // weights.shape[1])

        def search(start: int) -> Array:
            part = flat[:, start : start + step]
            table = (weights.T @ xp.concatenate([part.real, part.imag])).reshape(len(self.decays), len(self.fields), -1)
            curve = xp.ascontiguousarray(table.min(axis=0).T)
            left, right = xp.roll(curve, 1, 1), xp.roll(curve, -1, 1)
            ranked, voxel, found = xp.where((curve <= left) & (curve < right), curve, np.inf), xp.arange(len(curve)), []
            best = xp.argmin(curve, axis=1)
            for _ in range(count):
                at = xp.argmin(ranked, axis=1)
                at = xp.where(xp.isfinite(ranked[voxel, at]), at, best)  # too few minima: repeat the best
                ranked[voxel, at] = np.inf
                a, b, c = left[voxel, at], curve[voxel, at], right[voxel, at]
                shift = xp.clip(0.5 * (a - c) / (a - 2 * b + c + 1e-20), -0.5, 0.5)
                field = (at + shift) * self.step - self.span / 2
                decay = trials[xp.argmin(table[:, at, voxel], axis=0)]
                found.append(xp.stack([field.astype("f4"), b - 0.25 * (a - c) * shift, decay]))
            return xp.stack(found, axis=-1)

        found = xp.concatenate(backend.map(search, range(0, flat.shape[1], step)), axis=1)
        fields, residuals, decays = found.reshape(3, *products.shape[1:], count)
        return fields, residuals, decays
