"""From the fitted species to maps in physical units."""

import math
from typing import NamedTuple

from recon.backends import Array, Maps, backend_of
from recon.checks import CLEAR_SIGNAL, RINGING
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import unwrap

# Echoes that tell fat from water lie so close that the field turns far less than once in such a cell.
# Along an axis of a volume of so many voxels.
UNWRAPPED_CELLS = 64
LARGE_FIELD = 200_000


class Species(NamedTuple):
    """(set, frame, x, z, y) results in the solver's units."""

    water: Array  # complex, at the echoes' time origin
    fat: Array
    field: Array
    decay: Array
    signal: Array  # the norm of the fitted echoes
    error: Array  # of the fit, scaled so that noise alone gives its standard deviation
    foreign: Array  # marks what is neither water nor fat
    folded: Array  # (1, ...): marks where two tissues lie on each other

    def clarity(self, noise: float, echo_count: int) -> Array:
        """The signal over the most that air would show. Tissue is where this is above 1."""
        return self.signal / (CLEAR_SIGNAL * noise + RINGING * math.sqrt(echo_count))


def of_clearest_set(values: Array, clarity: Array) -> Array:
    """Of (set, ...) values. Where tissue folds over, a map can show only one of the two."""
    return (
        values[0] if len(values) == 1 else backend_of(values).xp.where(clarity[0] >= clarity[1], values[0], values[1])
    )


def physical_maps(species: Species, echoes: Echoes, noise: float, scale: float) -> Maps:
    """(frame, x, z, y) maps by role. `noise` is in the solver's units, which are `scale` of the data's.

    Water and fat share one scale, and are extrapolated to an echo time of zero. The maps are NaN outside tissue.
    """
    xp = backend_of(species.water).xp
    count = len(echoes.times)
    clarity = species.clarity(noise, count)
    # Air has no decay to speak of, and extrapolating its noise would fill it with speckle.
    to_zero_te = xp.exp(species.decay * echoes.origin_time * (1 - 1 / (1 + xp.minimum(clarity, 10) ** 8)))

    def intensity(amounts: Array) -> Array:
        """The root sum of squares over the sets of coil maps."""
        return xp.sqrt(((abs(amounts) * to_zero_te) ** 2).sum(axis=0)) * scale

    water = intensity(species.water)
    fat = intensity(species.fat)
    in_phase = intensity(species.water + species.fat)
    tissue = xp.where(of_clearest_set(clarity > 1, clarity), 1.0, math.nan).astype("f4")
    field, decay, signal, error = (
        of_clearest_set(values, clarity) for values in (species.field, species.decay, species.signal, species.error)
    )
    return {
        "water": water,
        "fat": fat,
        "in_phase": in_phase,
        "opposed_phase": intensity(species.water - species.fat),
        "fat_fraction": (fat_fraction_percent(water, fat, in_phase + 1e-12 * scale) * tissue).astype("f4"),
        "field_map": field_hz(field, signal, echoes) * tissue,
        "r2star": decay / echoes.unit_s * tissue if echoes.decays else None,
        "fit_error": error / noise if count > 2 else None,
    }


def fat_fraction_percent(water: Array, fat: Array, in_phase: Array) -> Array:
    """From the magnitudes |W|, |F| and |W + F|: |F| / |W + F| where fat dominates, and else 1 - |W| / |W + F|.

    Noise biases the weaker species' magnitude, so only the stronger is used (Liu et al., Magn Reson Med 2007;58:354).
    It can therefore carry the fraction a little past 0 and 100.
    """
    xp = backend_of(water).xp
    share = xp.maximum(water, fat) / in_phase
    return xp.clip(100 * xp.where(fat > water, share, 1 - share), -25, 125)


def field_hz(field: Array, signal: Array, echoes: Echoes) -> Array:
    """From radians per echo spacing. Even echoes see it wrapped, so each frame is unwrapped through its `signal`."""
    xp = backend_of(field).xp
    if echoes.period:
        weights = xp.minimum(signal / math.sqrt(len(echoes.times)), 0.5) ** 2 + 1e-4
        steps = [min(max(n // UNWRAPPED_CELLS, 1), 4) for n in field.shape[1:]] if field[0].size > LARGE_FIELD else None
        field = xp.stack([_centred(unwrap(f, w, steps), w) for f, w in zip(field, weights, strict=True)])
    return echoes.sign * field / (2 * math.pi * echoes.unit_s)


def _centred(phase: Array, weights: Array) -> Array:
    """Remove the whole turns that bring the mean nearest zero."""
    turns = (phase * weights).sum() / weights.sum() / (2 * math.pi)
    return phase - 2 * math.pi * turns.round()
