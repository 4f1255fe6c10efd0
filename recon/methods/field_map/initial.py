"""A first field and decay, from the steps between neighbouring echoes."""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.findings import warn
from recon.methods.field_map.maps import centred
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import unwrap


def field_and_decay(images: Array, echoes: Echoes) -> Array:
    """The field and the decay of (echo, x, z, y) images, from the steps between neighbouring echoes."""
    xp = backend_of(images).xp
    gaps = np.diff(echoes.times)
    steps = images[1:] * images[:-1].conj()
    power = abs(images) ** 2
    kept = abs(steps).sum(axis=0) / (power[:-1].sum(axis=0) + 1e-12)
    decay = xp.clip(-xp.log(kept + 1e-12), 0, echoes.fastest_decay)
    if echoes.period:
        return xp.stack([xp.angle(steps.sum(axis=0)), decay])
    # Uneven echoes see whole turns of the shortest step, so those must be right from the start.
    shortest = int(gaps.argmin())
    weights = xp.minimum(power[0], 0.25) + 1e-4
    turned = centred(unwrap(xp.angle(steps[shortest]), weights), weights > weights.mean())
    fields = [(turned + 2 * math.pi * turns) / float(gaps[shortest]) for turns in (0, -1, 1)]

    def agreement(field: Array) -> float:
        return float(
            sum((step * xp.exp(-1j * gap * field)).real.sum() for step, gap in zip(steps, gaps.tolist(), strict=True))
        )

    return xp.stack([max(fields, key=agreement), decay])


def odd_even_phases(images: Array, echoes: Echoes, reversed_echoes: Sequence[bool] | None) -> Array:
    """The (echo, x, z, y) phase errors of a bipolar train: a constant, and a slope along the readout."""
    offsets = backend_of(images).xp.zeros(images.shape, "f4")
    if reversed_echoes is None or len(set(reversed_echoes)) < 2:
        return offsets
    polarity = np.where(reversed_echoes, -1.0, 1.0)
    if len(images) == 2 or not echoes.period or polarity[0] != polarity[2] or polarity[0] == polarity[1]:
        warn(
            "bipolar_phase_in_field_map",
            "The odd/even phase error of these bipolar echoes cannot be told from the field, and stays in its map",
        )
        return offsets
    # The field drops out of the second difference of even steps, and the error remains four times.
    bend = to_host((images[0] * images[2] * images[1].conj() ** 2).sum(axis=(1, 2)))
    along = np.arange(len(bend)) - len(bend) // 2
    slope = np.angle(np.sum(bend[1:] * bend[:-1].conj()))
    error = (np.angle(bend @ np.exp(-1j * slope * along)) + slope * along) / (4 * polarity[0])
    return offsets + backend_of(images).xp.asarray(np.outer(polarity, error).astype("f4"))[:, :, None, None]
