"""A starting field map that resists swaps, after Berglund and Skorpil, Magn Reson Med 2017;78:941.

Each cell offers its few best-fitting fields, and one is chosen so that the map is smooth. Coarse cells
decide first: they average out noise and bridge gaps, and each scale guides the next.
"""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of
from recon.chemistry.residuals import FINE_DECAYS, FieldSearch, bright_samples, outer_products
from recon.chemistry.spectrum import Echoes
from recon.errors import warn
from recon.labelling import choose_smoothly, pick
from recon.unwrapping import wrap

CANDIDATES = 3
CELL_MM = 3.0  # the finest scale
SWEEPS = 8
# Costs, in units of a cell's energy. Jumps in the field are measured in swaps.
OFF_CENTRE_COST = 0.002  # breaks ties towards the scanner's centre frequency
GUIDE_COST = 0.005  # for leaving the coarser scale's choice
JUMP_COST = 0.1  # between neighbours CELL_MM apart
KNEE = 0.12  # larger jumps cost linearly, so that real edges survive
PHASE_JUMP_COST = 0.6  # the phase at an echo time of zero is smooth too, and a swap breaks it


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


def spread(array: Array, factors: Sequence[int], shape: Sequence[int]) -> Array:
    """Repeat each cell over its block."""
    xp = backend_of(array).xp
    for axis, factor, length in zip((-3, -2, -1), factors, shape, strict=True):
        array = xp.take(array, xp.arange(length) // factor, axis=axis)
    return array


def estimate_field(images: Array, echoes: Echoes, voxel_mm: Sequence[float]) -> tuple[Array, Array]:
    """The field and decay, in the echoes' units, of (echo, x, z, y) images."""
    xp = backend_of(images).xp
    # With three echoes, a swap fits so nearly as well that the error of a coarse decay could decide.
    search = FieldSearch(echoes, FINE_DECAYS) if len(images) == 3 else FieldSearch(echoes)
    finest = [max(1, min(n, round(CELL_MM / size))) for n, size in zip(images.shape[1:], voxel_mm, strict=True)]
    step = finest[0] * max(1, 200_000 // (finest[0] * images[0, 0].size))
    pooled = [pool(outer_products(images[:, x : x + step]), finest) for x in range(0, images.shape[1], step)]
    scales = [(xp.concatenate(pooled, axis=1), np.multiply(finest, voxel_mm), finest)]
    while len(scales) < 3 and max(scales[-1][0].shape[1:]) > 16:
        products, cell, _ = scales[-1]
        smallest = min(size for size, n in zip(cell, products.shape[1:], strict=True) if n > 1)
        factors = [
            2 if n > 1 and size < 1.9 * smallest else 1 for size, n in zip(cell, products.shape[1:], strict=True)
        ]
        scales.append((pool(products, factors), cell * factors, factors))
    if len(images) > 2:
        _check_precession(images, echoes)

    sums = [pool(images, finest)]
    for _, _, factors in scales[1:]:
        sums.append(pool(sums[-1], factors))
    guide, decay = None, None
    for i, (products, cell, _) in reversed(list(enumerate(scales))):
        energy = search.energy(products)
        fields, residuals, decays = (
            search.minima(products, CANDIDATES) if len(images) > 2 else _two_echo_candidates(products, echoes)
        )
        # Bright fat must not outvote dim muscle, so weights saturate.
        typical = (energy**1.5).sum() / (xp.sqrt(energy).sum() + 1e-20)
        weights = energy / (energy + 2.0 * typical + 1e-20)
        costs = residuals / (energy[..., None] + 1e-20) + OFF_CENTRE_COST * xp.minimum((fields / echoes.shift) ** 2, 4)
        if guide is not None:
            gap = fields - spread(guide, scales[i + 1][2], energy.shape)[..., None]
            gap = wrap(gap, echoes.period) if echoes.period else gap
            costs += GUIDE_COST * xp.minimum((gap / _swap(echoes)) ** 2, 1)
        stiffness = JUMP_COST / _swap(echoes) ** 2 * (CELL_MM / cell) ** 2 * cell.min() / cell
        knee = KNEE * _swap(echoes) * 2**i  # so that the border of a swapped region costs the same at every scale
        chosen = choose_smoothly(
            fields, costs * weights[..., None], weights, stiffness.tolist(), SWEEPS, period=echoes.period,
            knee=knee, angles=_phase_at_origin(sums[i], fields, echoes),
            lever=echoes.origin_s / echoes.unit_s, pulls=[PHASE_JUMP_COST * (n >= 16) for n in images.shape[1:]],
        )  # fmt: skip
        guide, decay = pick(fields, chosen), pick(decays, chosen)
    return spread(guide, finest, images.shape[1:]), spread(decay, finest, images.shape[1:])


def _phase_at_origin(images: Array, fields: Array, echoes: Echoes) -> Array:
    """The phase of water plus fat for each candidate field."""
    xp = backend_of(images).xp
    weights = np.linalg.pinv(np.stack([np.ones(len(images)), echoes.fat], axis=1)).sum(axis=0)
    total = 0
    for image, weight, time in zip(images, weights.tolist(), echoes.times.tolist(), strict=True):
        total = total + (weight * image)[..., None] * (xp.cos(time * fields) - 1j * xp.sin(time * fields))
    return xp.angle(total)


def _swap(echoes: Echoes) -> float:
    """The jump in the field that a swap makes."""
    folded = abs(math.remainder(echoes.shift, echoes.period)) if echoes.period else echoes.shift
    return max(folded, 0.1 * echoes.period)


def _two_echo_candidates(products: Array, echoes: Echoes) -> tuple[Array, Array, Array]:
    """Two magnitudes allow two mixtures of water and fat in phase (Berglund et al., Magn Reson Med 2011;65:994)."""
    xp = backend_of(products).xp
    first, second = products[0].real[..., None], products[2].real[..., None]
    mixtures = 1 + np.linspace(0, 1, 101)[:, None] * (echoes.fat - 1)
    power = abs(mixtures) ** 2
    balance = power[:, 0] / power.sum(axis=1)
    # The balance of the two magnitudes turns at most twice, so each stretch between turns holds one solution.
    turns = (np.flatnonzero(np.diff(np.sign(np.diff(balance)))) + 1).tolist()[:2] or [50]
    measured = first / (first + second + 1e-20)
    phase = xp.angle(products[1])
    fields, residuals = [], []
    for start, stop in zip([0, *turns], [*turns, 100], strict=True):
        order = start + np.argsort(balance[start : stop + 1])
        own_phase = np.unwrap(np.angle(mixtures[:, 0] * mixtures[:, 1].conj()))
        known = xp.asarray(balance[order])
        turned = phase - xp.interp(measured[..., 0], known, xp.asarray(own_phase[order]))
        fields.append(wrap(turned / float(echoes.times[0] - echoes.times[1]), echoes.period))
        missed = measured - xp.clip(measured, float(balance[order[0]]), float(balance[order[-1]]))
        residuals.append((missed**2 * (first + second))[..., 0])
    stacked = xp.stack(fields, axis=-1).astype("f4")
    return stacked, xp.stack(residuals, axis=-1).astype("f4"), xp.zeros(stacked.shape, "f4")


def _check_precession(images: Array, echoes: Echoes) -> None:
    samples, _ = bright_samples(images, 1000)
    ours, theirs = (FieldSearch(trial, FINE_DECAYS).misfit(samples) for trial in (echoes, echoes.mirrored()))
    if ours - theirs > max(0.3 * ours, 1e-4 * samples.shape[1]):
        warn(
            "The other precession sign fits clearly better, so water and fat may be swapped; "
            f"try precession={-echoes.sign}."
        )
