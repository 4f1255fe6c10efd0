"""The fields that two echoes allow."""

import numpy as np

from recon.backends import Array, backend_of
from recon.findings import doubt
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import wrap

SPECTRUM_ERROR = 0.25  # radians by which real fat may miss a fixed spectrum over half a turn
LEAST_BALANCE = 0.28  # opposed and in-phase echoes give 0.5; under about half that, decay passes for a mixture
LEAST_FAT_SIGNAL = (
    0.66  # once fat's peaks have cancelled a third of it, its phase depends on the patient's own spectrum
)


def _mixtures(echoes: Echoes) -> tuple[np.ndarray, np.ndarray]:
    """The (fraction, echo) signals from water to fat, and the first echo's share of their power."""
    # Decay cannot be measured, but left out it would pass for a mixture, and could favour a swap.
    mixtures = (1 + np.linspace(0, 1, 101)[:, None] * (echoes.fat - 1)) * np.exp(-echoes.usual_decay * echoes.times)
    power = abs(mixtures) ** 2
    return mixtures, power[:, 0] / power.sum(axis=1)


def is_opposed_and_in_phase(echoes: Echoes) -> bool:
    """Half a turn of fat apart, and one of them near the null of an even mixture."""
    between = abs(np.angle(echoes.fat[1] / echoes.fat[0]))
    farthest = abs(np.angle(echoes.fat)).max()
    return bool(np.pi - between < SPECTRUM_ERROR and np.pi - farthest < 2 * SPECTRUM_ERROR)


def doubt_weak_pair(echoes: Echoes) -> None:
    """Such pairs swap or lose fat in a smooth field map, so nothing in the result would show it."""
    remedy = "use the first opposed and in-phase echoes, or three"
    if np.ptp(_mixtures(echoes)[1]) < LEAST_BALANCE:
        doubt(
            "weak_echo_pair",
            "these two echo times hardly tell mixtures of water and fat apart, so fat may be lost",
            remedy,
        )
    elif abs(echoes.fat).max() < LEAST_FAT_SIGNAL:
        doubt("late_echo_pair", "both echoes are so late that whole organs may be swapped", remedy)


def two_echo_candidates(products: Array, echoes: Echoes) -> tuple[Array, Array, Array]:
    """Two magnitudes allow two mixtures of water and fat in phase (Berglund et al., Magn Reson Med 2011;65:994)."""
    xp = backend_of(products).xp
    if is_opposed_and_in_phase(echoes):
        # Water and fat then mirror each other, but for less than real fat misses its spectrum by. So that this cannot
        # decide, they are made to mirror each other exactly, which leaves it to the centre frequency.
        as_water = xp.angle(products[1]) / float(echoes.times[0] - echoes.times[1])
        mirrored = xp.stack([as_water, wrap(as_water + np.pi)], axis=-1).astype("f4")
        return mirrored, 0 * mirrored, 0 * mirrored
    first = products[0].real[..., None]
    second = products[2].real[..., None]
    mixtures, balance = _mixtures(echoes)
    # The balance of the two magnitudes turns at most twice, so each stretch between turns holds one solution.
    turns = (np.flatnonzero(np.diff(np.sign(np.diff(balance)))) + 1).tolist()[:2] or [50]
    measured = first / (first + second + 1e-20)
    phase = xp.angle(products[1])
    # A phantom hardly decays, and some tissue twice as fast as usual. What that can explain speaks for neither species.
    slack = 2 * echoes.usual_decay * float(np.ptp(echoes.times)) * measured * (1 - measured)
    fields = []
    residuals = []
    for start, stop in zip([0, *turns], [*turns, 100], strict=True):
        order = start + np.argsort(balance[start : stop + 1])
        own_phase = np.unwrap(np.angle(mixtures[:, 0] * mixtures[:, 1].conj()))
        known = xp.asarray(balance[order])
        turned = phase - xp.interp(measured[..., 0], known, xp.asarray(own_phase[order]))
        fields.append(wrap(turned / float(echoes.times[0] - echoes.times[1]), echoes.period))
        missed = measured - xp.clip(measured, float(balance[order[0]]), float(balance[order[-1]]))
        residuals.append((xp.maximum(abs(missed) - slack, 0) ** 2 * (first + second))[..., 0])
    stacked = xp.stack(fields, axis=-1).astype("f4")
    return stacked, xp.stack(residuals, axis=-1).astype("f4"), xp.zeros(stacked.shape, "f4")


def readout_ramp(images: Array, echoes: Echoes) -> Array:
    """The (x, 1, 1) part of the apparent field that rises evenly along the readout.

    Bipolar echoes make it steep, and the arms would then lie far from the centre frequency. Most neighbours are of one
    tissue, so the slope between them does not depend on what is water and what is fat.
    """
    xp = backend_of(images).xp
    between = images[1] * images[0].conj()
    between /= xp.sqrt(abs(between)) + 1e-20
    slope = xp.angle((between[1:] * between[:-1].conj()).sum()) / float(echoes.times[1] - echoes.times[0])
    return slope * xp.asarray(np.arange(len(between), dtype="f4") - len(between) // 2)[:, None, None]
