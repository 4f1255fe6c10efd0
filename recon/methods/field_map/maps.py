"""From the fitted echoes to maps in physical units."""

import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, Maps, backend_of, to_host
from recon.checks import CLEAR_SIGNAL, RINGING
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import unwrap


class FittedEchoes(NamedTuple):
    images: Array  # complex (echo, set, frame, x, z, y)
    field: Array  # (set, frame, x, z, y), in the echoes' units
    decay: Array


def physical_maps(estimates: FittedEchoes, echoes: Echoes, noise: float, scale: float, with_r2star: bool) -> Maps:
    """Each echo's magnitude and phase (rad), the field (Hz) and R2* (1/s). `noise` is in the solver's units."""
    images = estimates.images
    count = len(echoes.times)
    xp = backend_of(images).xp
    power = abs(images) ** 2
    signal = xp.sqrt(power.sum(axis=0))
    second = signal[-1] > signal[0]  # where tissue folds over, the brighter one is shown
    signal, field, decay = (xp.where(second, one[-1], one[0]) for one in (signal, estimates.field, estimates.decay))
    tissue = signal > CLEAR_SIGNAL * noise + RINGING * math.sqrt(count)
    if echoes.period:
        weights = xp.minimum(signal / math.sqrt(count), 0.5) ** 2 * tissue + 1e-4
        field = xp.stack([centred(unwrap(*one), inside) for *one, inside in zip(field, weights, tissue, strict=True)])
    known = xp.where(tissue, 1.0, math.nan).astype("f4")
    return {
        "magnitude": xp.sqrt(power.sum(axis=1)) * scale,
        "phase": xp.angle(images[:, 0]),
        "field_map": echoes.sign * field / (2 * math.pi * echoes.unit_s) * known,
        "r2star": decay / echoes.unit_s * known if with_r2star else None,
    }


def centred(phase: Array, inside: Array) -> Array:
    """Remove the whole turns that bring the median over the object nearest zero."""
    values = to_host(phase[inside])
    return phase - 2 * math.pi * round(float(np.median(values)) / (2 * math.pi)) if len(values) else phase
