"""The fields that two echoes allow."""

import numpy as np

from recon.backends import Array, backend_of
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import wrap


def two_echo_candidates(products: Array, echoes: Echoes) -> tuple[Array, Array, Array]:
    """Two magnitudes allow two mixtures of water and fat in phase (Berglund et al., Magn Reson Med 2011;65:994)."""
    xp = backend_of(products).xp
    first, second = products[0].real[..., None], products[2].real[..., None]
    # Decay cannot be measured, but left out it would pass for a mixture, and could favour a swap.
    mixtures = (1 + np.linspace(0, 1, 101)[:, None] * (echoes.fat - 1)) * np.exp(-echoes.usual_decay * echoes.times)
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


def readout_ramp(images: Array, echoes: Echoes) -> Array:
    """The (x, 1, 1) part of the apparent field that rises evenly along the readout.

    Bipolar echoes make it steep, and the arms would then lie far from the centre frequency. Most neighbours are of one
    tissue, so the slope between them does not depend on what is water and what is fat.
    """
    xp, between = backend_of(images).xp, images[1] * images[0].conj()
    between /= xp.sqrt(abs(between)) + 1e-20
    slope = xp.angle((between[1:] * between[:-1].conj()).sum()) / float(echoes.times[1] - echoes.times[0])
    return slope * xp.asarray(np.arange(len(between), dtype="f4") - len(between) // 2)[:, None, None]
