"""From the fitted species to maps in physical units, and the doubts that those maps raise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.checks import CLEAR_SIGNAL, RINGING, name_place
from recon.findings import doubt
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import unwrap

SMALLEST_DOUBTED = 0.04  # of the signal's energy
POOR_IN_NOISE = 3.0  # three deviations, which chance seldom reaches
POOR_SHARE = 0.3  # of a voxel's signal. Healthy hearts, livers and chests leave up to a third of that in water,
POOR_SHARE_OF_FAT = 0.45  # and half of this in fat, which misses any fixed spectrum


@dataclass(frozen=True)
class WaterFatImages:
    """Water and fat share one scale, and are extrapolated to an echo time of zero."""

    water: Array
    fat: Array
    in_phase: Array
    opposed_phase: Array
    fat_fraction: Array  # percent; noise can carry it a little past 0 and 100
    field_map: Array  # Hz
    r2star: Array | None  # 1/s; None where it was not fitted
    fit_error: Array | None  # what water and fat leave unexplained of a voxel, in units of the noise; from three echoes
    misfit: Array  # the same of all the measured samples


class Species(NamedTuple):
    """(set, frame, x, z, y) results in the solver's units."""

    water: Array  # complex, at the echoes' time origin
    fat: Array
    field: Array
    decay: Array
    signal: Array  # the norm of the fitted echoes
    error: Array  # of the fit, scaled so that noise alone gives its standard deviation


def physical_maps(species: Species, misfit: Array, echoes: Echoes, noise: float, scale: float) -> WaterFatImages:
    """Combine the sets of coil maps. `noise` is in the solver's units, which are `scale` of the data's."""
    xp, count = backend_of(species.water).xp, len(echoes.times)
    clarity = species.signal / (CLEAR_SIGNAL * noise + RINGING * math.sqrt(count))
    # Air has no decay to speak of, and extrapolating its noise would fill it with speckle.
    gain = xp.exp(species.decay * echoes.origin_time * (1 - 1 / (1 + xp.minimum(clarity, 10) ** 8)))

    def combined(images: Array) -> Array:
        return xp.sqrt(((abs(images) * gain) ** 2).sum(axis=0)) * scale

    def strongest(values: Array) -> Array:
        return values[0] if len(values) == 1 else xp.where(clarity[0] >= clarity[1], values[0], values[1])

    water, fat, total = combined(species.water), combined(species.fat), combined(species.water + species.fat)
    tissue, signal, decay, error = map(strongest, (clarity > 1, species.signal, species.decay, species.error))
    # The weaker species' magnitude is biased by noise, so the fraction comes from the stronger one
    # (Liu et al., Magn Reson Med 2007;58:354).
    share = xp.maximum(water, fat) / (total + 1e-12 * scale)
    fraction = xp.clip(100 * xp.where(fat > water, share, 1 - share), -25, 125) * tissue
    field = strongest(species.field)
    if echoes.period:
        weights = xp.minimum(signal / math.sqrt(count), 0.5) ** 2 + 1e-4
        field = xp.stack([_centred(unwrap(f, w), w) for f, w in zip(field, weights, strict=True)])

    if echoes.decays:
        origin = strongest(abs(species.water) + abs(species.fat))
        lost = (decay > 0.9 * echoes.fastest_decay) | ((origin < noise) & (decay * echoes.origin_time > 2))
        # Such tissue is faint even in the first echo, so it is weighed by what it began with.
        first = signal * xp.exp(decay * (echoes.origin_time + float(echoes.times.min())))
        presence = xp.minimum(first, 0.25) ** 2 * (signal > 2 * CLEAR_SIGNAL * noise)
        _doubt_region(lost, presence, "fast_decay", "the signal decays too fast to measure R2* or fat")
    if count > 2:
        # Three echoes are judged as if water and fat shared a phase, which real ones miss by as much again.
        allowed = (POOR_SHARE + (POOR_SHARE_OF_FAT - POOR_SHARE) * fraction / 100) * (2 if count == 3 else 1)
        poor = (error > POOR_IN_NOISE * noise + RINGING) & (error * math.sqrt(count) > allowed * signal)
        presence = xp.minimum(signal, 1) ** 2 * tissue  # so that lung and ghosts count for little
        in_fat = float((presence * poor * (fraction - 50)).sum()) > 0
        cause = "check te_ms, field_strength_t and fat_spectrum" if in_fat else "look for motion, flow or silicone"
        _doubt_region(poor, presence, "poor_water_fat_fit", "water and fat fit the echoes poorly", cause)
    return WaterFatImages(
        water=water,
        fat=fat,
        in_phase=total,
        opposed_phase=combined(species.water - species.fat),
        fat_fraction=fraction.astype("f4"),
        field_map=echoes.sign * field / (2 * math.pi * echoes.unit_s) * tissue,
        r2star=decay / echoes.unit_s * tissue if echoes.decays else None,
        fit_error=error / noise if count > 2 else None,
        misfit=misfit,
    )


def _doubt_region(marked: Array, presence: Array, code: str, reason: str, remedy: str = "") -> None:
    """Both are (frame, x, z, y). Thin rims at the edges of organs do not count."""
    marked, presence = to_host(marked.any(axis=0)), to_host(presence.mean(axis=0))
    marked &= presence > 0
    least = SMALLEST_DOUBTED * presence.sum()
    if presence[marked].sum() > least:
        share = marked.astype("f4")
        for axis in (axis for axis, n in enumerate(marked.shape) if n >= 16):
            places = np.arange(marked.shape[axis])
            share = np.mean([np.take(share, places + step, axis, mode="clip") for step in range(-2, 3)], axis=0)
        solid = share > 0.61
        if presence[solid].sum() > least:
            doubt(code, f"{reason} {name_place(solid)}", remedy)


def _centred(phase: Array, weights: Array) -> Array:
    """Remove the whole turns that bring the mean nearest zero."""
    turns = (phase * weights).sum() / weights.sum() / (2 * math.pi)
    return phase - 2 * math.pi * turns.round()
