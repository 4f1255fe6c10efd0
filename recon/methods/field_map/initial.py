"""A first field and decay, from the steps between neighbouring echoes."""

import math

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.findings import warn
from recon.methods.field_map.maps import centred
from recon.models.echoes import Echoes
from recon.protocol import EchoProtocol
from recon.smoothness.unwrapping import unwrap
from recon.withholding import withhold

EARNED = 2  # times less of the echoes' second difference must be left, where no flag speaks for a correction
LEAST_BEND = 0.04  # radians; a quarter of it moves the field by under 1 Hz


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


def odd_even_phases(images: Array, echoes: Echoes, protocol: EchoProtocol) -> Array:
    """The (echo, x, z, y) phase errors of a bipolar train: a constant, and a slope along the readout.

    Echoes that were flipped back upstream carry no flag, so in an even train every second one is suspected.
    """
    xp = backend_of(images).xp
    offsets = xp.zeros(images.shape, "f4")
    polarity = (
        np.where(protocol.reversed_echoes or (), -1.0, 1.0) if protocol.is_bipolar else (-1.0) ** np.arange(len(images))
    )
    can_tell = len(images) > 2 and echoes.period and polarity[0] == polarity[2] != polarity[1]
    if protocol.is_bipolar and len(images) == 2:
        reason = "the odd/even phase error of two bipolar echoes cannot be told from the field"
        withhold("bipolar_phase_in_field_map", ["field_map"], reason)
    elif protocol.is_bipolar and not can_tell:  # echoes of one polarity give most of the field
        warn("uneven_bipolar_echoes", "The odd/even phase error of these bipolar echoes is not corrected")
    if protocol.is_monopolar or not can_tell:
        return offsets
    # The field drops out of the second difference of even steps, and the error remains four times.
    bends = images[0] * images[2] * images[1].conj() ** 2
    bend = to_host(bends.sum(axis=(1, 2)))
    along = np.arange(len(bend)) - len(bend) // 2
    slope = np.angle(np.sum(bend[1:] * bend[:-1].conj()))
    turns = np.angle(bend @ np.exp(-1j * slope * along)) + slope * along
    if not protocol.is_bipolar:
        corrected = bends * xp.asarray(np.exp(-1j * turns).astype("c8"))[:, None, None]
        before, after = (float(abs(one - abs(one)).sum() / abs(one).sum()) for one in (bends, corrected))
        if before < max(EARNED * after, LEAST_BEND):
            return offsets
        text = "Odd and even echoes differ in phase, as in a bipolar readout, though no flag says so; this is corrected"
        warn("unflagged_bipolar_phase", text)
    return offsets + xp.asarray(np.outer(polarity, turns / (4 * polarity[0])).astype("f4"))[:, :, None, None]
