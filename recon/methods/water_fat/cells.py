"""Blocks of voxels, each with the few fields that fit it best, and what it costs to choose among them.

Costs are shares of a cell's energy left unexplained. Fields are measured in fat shifts and lengths in mm, so the costs
hold at any field strength and resolution.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, batches
from recon.methods.water_fat.residuals import FieldSearch, outer_products
from recon.methods.water_fat.two_echoes import two_echo_candidates
from recon.models.echoes import Echoes
from recon.smoothness.labelling import pick
from recon.smoothness.unwrapping import wrap

CANDIDATES = 3  # the true field, its swap, and an alias of either
UNEVEN_CANDIDATES = 7  # uneven echoes are searched over several turns of their spacing, each with near aliases
CELL_MM = 3.0  # the finest scale
HALF_TRUSTED_SNR = 5.5  # of a cell; below it, noise and not the fat spectrum's error limits what a residual tells
JUMP_COST = 0.1  # for a jump of one swap between neighbours CELL_MM apart, were it to cost its square
KNEE = 0.12  # swaps; tissue bends the field no more than this over CELL_MM, and larger jumps cost linearly
PHASE_JUMP_COST = 0.6  # the phase at an echo time of zero is smooth too, and a swap breaks it
FAST_FAT_COST = 0.1  # for fat that decays twice as fast as any does. Its side peaks then pass for those of iron
SHORTEST_SMOOTH_AXIS = 16  # voxels; along a thinner axis lie separate slices, each with a phase of its own


@dataclass(frozen=True)
class Pooled:
    """Echo images summed over cells."""

    products: Array  # (pair, x, z, y)
    sums: Array  # (echo, x, z, y)
    cell_mm: np.ndarray
    voxels: int  # in a cell
    factors: list[int]  # cells of the next finer scale, or voxels, along each axis of a cell

    @classmethod
    def of(cls, images: Array, voxel_mm: Sequence[float]) -> "Pooled":
        factors = [max(1, min(n, round(CELL_MM / size))) for n, size in zip(images.shape[1:], voxel_mm, strict=True)]
        backend = backend_of(images)
        step = factors[0]

        def pooled(cells: slice) -> tuple[Array, Array]:
            own = images[:, step * cells.start : step * cells.stop]
            return pool(outer_products(own), factors), pool(own, factors)

        # The products of all voxels at once would be large.
        parts = backend.map(pooled, batches(backend, -(-images.shape[1] // step), step * images[0, 0].size, 20_000))
        products, sums = (backend.xp.concatenate(some, axis=1) for some in zip(*parts, strict=True))
        return cls(products, sums, np.multiply(factors, voxel_mm), math.prod(factors), factors)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.sums.shape[1:])

    def coarser(self) -> "Pooled":
        """Twice as large along the axes on which the cells are shortest."""
        shortest = min(size for size, n in zip(self.cell_mm, self.grid, strict=True) if n > 1)
        factors = [2 if n > 1 and size < 1.9 * shortest else 1 for size, n in zip(self.cell_mm, self.grid, strict=True)]
        voxels = self.voxels * math.prod(factors)
        return Pooled(pool(self.products, factors), pool(self.sums, factors), self.cell_mm * factors, voxels, factors)


class Candidates(NamedTuple):
    """The first four arrays are (x, z, y, candidate), and the others (x, z, y)."""

    fields: Array
    decays: Array
    angles: Array  # of water plus fat, at the echoes' time origin
    misfits: Array
    weights: Array  # from 0 to 1
    tissue: Array

    @classmethod
    def of(cls, cells: Pooled, search: FieldSearch, noise: float) -> "Candidates":
        echoes = search.echoes
        count = len(cells.sums)
        energy = search.energy(cells.products)
        offers = CANDIDATES if echoes.period else UNEVEN_CANDIDATES
        fields, residuals, decays = (
            search.minima(cells.products, offers) if count > 2 else two_echo_candidates(cells.products, echoes)
        )
        noise_energy = count * cells.voxels * noise**2
        misfits = residuals / (energy[..., None] + HALF_TRUSTED_SNR**2 * noise_energy / cells.voxels**0.5 + 1e-20)
        if echoes.decays:
            misfits += _fast_fat_costs(cells.sums, fields, decays, echoes)
        # Bright fat must not outvote dim muscle, so weights saturate.
        typical = (energy**1.5).sum() / (backend_of(cells.sums).xp.sqrt(energy).sum() + 1e-20)
        weights = energy / (energy + 2.0 * typical + 1e-20)
        # Three deviations above the noise, and above the few percent that edges ring into the air.
        tissue = energy > noise_energy * (1 + 3 / math.sqrt(count * cells.voxels)) + 0.045**2 * typical
        return cls(fields, decays, _phase_at_origin(cells.sums, fields, echoes), misfits, weights, tissue)

    def phase_trust(self, echoes: Echoes, axes: list[int]) -> float:
        """From 0 to 1: how far the jump that a swap makes in the phase at t = 0 stands out from that phase's roughness.

        Opposed and in-phase echoes give hardly any jump, and coils that were combined upstream much roughness.
        """
        xp = backend_of(self.fields).xp
        weights = self.weights * self.tissue

        def steps(fields: Array, angles: Array) -> tuple[Array, Array]:
            """In field and in phase, from each cell's first candidate."""
            gaps = fields - self.fields[..., :1]
            gaps = wrap(gaps, echoes.period) if echoes.period else gaps
            return gaps, wrap(angles - self.angles[..., :1] - echoes.origin_time * gaps)

        def mean_square(values: Array, weights: Array) -> float:
            return float((weights * values**2).sum() / (weights.sum() + 1e-20))

        gaps, turns = steps(self.fields, self.angles)
        jump = mean_square(turns[..., 1], weights * (abs(gaps[..., 1]) > echoes.swap / 2))
        roughness = 0.0
        for axis in axes:
            gaps, turns = steps(xp.roll(self.fields, 1, axis), xp.roll(self.angles, 1, axis))
            smoothest = pick(turns, xp.argmin(abs(gaps), axis=-1))
            roughness += mean_square(smoothest, xp.minimum(weights, xp.roll(weights, 1, axis))) / len(axes)
        return jump / (jump + roughness + 1e-20)


def pool(array: Array, factors: Sequence[int]) -> Array:
    """Sum over blocks of the last three axes."""
    xp = backend_of(array).xp
    for axis, factor in zip((-3, -2, -1), factors, strict=True):
        if factor > 1:
            array = xp.moveaxis(array, axis, 0)
            total = array[::factor].copy()
            for i in range(1, min(factor, len(array))):
                total[: len(array[i::factor])] += array[i::factor]
            array = xp.moveaxis(total, 0, axis)
    return xp.ascontiguousarray(array)


def _phase_at_origin(images: Array, fields: Array, echoes: Echoes) -> Array:
    """The phase of water plus fat for each candidate field."""
    xp = backend_of(images).xp
    weights = np.linalg.pinv(np.stack([np.ones(len(images)), echoes.fat], axis=1)).sum(axis=0)
    total = 0
    for image, weight, time in zip(images, weights.tolist(), echoes.times.tolist(), strict=True):
        total = total + (weight * image)[..., None] * (xp.cos(time * fields) - 1j * xp.sin(time * fields))
    return xp.angle(total)


def _fast_fat_costs(images: Array, fields: Array, decays: Array, echoes: Echoes) -> Array:
    """Under heavy iron so few echoes are left that water and fat fit alike. But iron lies in tissue of water."""
    xp = backend_of(images).xp
    costs = xp.zeros(fields.shape, "f4")
    fast = xp.nonzero(decays > echoes.fastest_fat_decay)
    times = xp.asarray(echoes.times)[:, None]
    fat = xp.asarray(echoes.fat)[:, None]
    fading = xp.exp(-times * decays[fast])
    aligned = images[(slice(None), *fast[:3])] * fading * xp.exp(-1j * times * fields[fast])
    as_water = abs(aligned.sum(axis=0)) ** 2 / (fading**2).sum(axis=0)
    as_fat = abs((aligned * fat.conj()).sum(axis=0)) ** 2 / (abs(fading * fat) ** 2).sum(axis=0)
    costs[fast] = FAST_FAT_COST * (as_fat > as_water) * xp.minimum(decays[fast] / echoes.fastest_fat_decay - 1, 1)
    return costs
