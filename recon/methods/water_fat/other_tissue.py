"""Voxels that are not one mixture of water and fat: silicone, and tissue that has folded onto other tissue."""

import numpy as np

from recon.backends import Array, backend_of, voxelwise
from recon.checks import CLEAR_SIGNAL, RINGING
from recon.models.base import turned
from recon.models.species import DECAY, FIELD, SpeciesModel

FEWEST_ECHOES = 4  # three fit one peak and fat's spectrum alike
CLEARLY_BETTER = 2  # times, in the error that is left
SECOND_TISSUE = 0.1  # of the signal; less moves a fraction by a few points at most


def is_foreign(images: Array, model: SpeciesModel, is_fat: Array, error: Array, noise: float) -> Array:
    """Marks the (set, frame, x, z, y) "fat" that one peak fits far better than fat's spectrum, which left `error`."""
    echoes = model.echoes
    count = len(images)
    if count < FEWEST_ECHOES or len(echoes.peaks) == 1:
        return is_fat & False
    xp = backend_of(images).xp
    main_peak = max(echoes.peaks, key=lambda peak: peak[1])[0]
    times = xp.asarray(echoes.times.astype("f4"))[:, None]
    suspects = xp.flatnonzero(is_fat & (error > noise + RINGING))
    signal = xp.take(images.reshape(count, -1), suspects, axis=1)
    offsets = xp.take(model.offsets.reshape(count, -1), suspects % model.offsets[0].size, axis=1)
    field, decay = (xp.take(model.unknowns[unknown].reshape(-1), suspects) for unknown in (FIELD, DECAY))
    peak = turned(times * (field + main_peak) + offsets, times * decay)
    # Its own frequency and decay are near these, and to first order the difference multiplies it by the time.
    for course in (peak, peak * (times - (times * abs(peak) ** 2).sum(axis=0) / (abs(peak) ** 2).sum(axis=0))):
        signal = signal - course * (course.conj() * signal).sum(axis=0) / (abs(course) ** 2).sum(axis=0)
    left = xp.sqrt((abs(signal) ** 2).sum(axis=0) / (count - 2))
    foreign = xp.zeros(error.size, bool)
    foreign[suspects] = CLEARLY_BETTER * left < xp.take(error.reshape(-1), suspects)
    return foreign.reshape(error.shape)


def is_folded(images: Array, noise: float) -> Array:
    """Marks the (1, frame, x, z, y) voxels in which two sets of coil maps see different echoes.

    One tissue near the edge may be shared between the sets too, but then both have the same course.
    """
    xp = backend_of(images).xp
    if images.shape[1] == 1:
        return xp.zeros(images.shape[1:], bool)

    def has_second_tissue(images: Array) -> tuple[Array]:
        first, second = (abs(images) ** 2).sum(axis=0)
        shared = abs((images[:, 0] * images[:, 1].conj()).sum(axis=0))
        weaker = (first + second) / 2 - xp.sqrt((first - second) ** 2 / 4 + shared**2)  # the lesser eigenvalue
        floor = (CLEAR_SIGNAL * noise + RINGING * float(np.sqrt(len(images)))) ** 2
        return ((weaker > floor + SECOND_TISSUE**2 * (first + second))[None],)

    return voxelwise(has_second_tissue, images)[0]
