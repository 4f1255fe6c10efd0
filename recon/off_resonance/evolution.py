"""How water turns and fades in each voxel, smoothed enough to be trusted during a readout."""

import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.models.base import turned
from recon.models.echoes import Echoes
from recon.smoothness.unwrapping import unwrap, wrap

COARSE_VOXELS = 40  # along an axis, for unwrapping: a body's field turns only a few times across it
BALANCE = 8  # this power of their likeness halves the weight where odd and even echoes differ by a third
TISSUE = 0.3  # of bright tissue; blur carries less into the air


class Evolution(NamedTuple):
    """(set, frame, x, z, y) in the echoes' units, but for the (echo, x, z, y) phase errors."""

    field: Array  # unwrapped, since the samples of a readout see the whole of it
    decay: Array
    offsets: Array

    def smoothed(self, images: Array, echoes: Echoes, axes: tuple[int, ...]) -> "Evolution":
        """At the edges of these echo images, the maps suffer from the very thing that is to be corrected.

        They are worst where only every second echo holds tissue, as bipolar echoes shift it in opposite directions.
        """
        xp = backend_of(images).xp
        power = abs(images[:4]) ** 2
        even = power[0::2].sum(axis=0)
        odd = power[1::2].sum(axis=0)
        weights = xp.minimum(even + odd, 0.5) ** 2 * (4 * even * odd / (even + odd + 1e-9) ** 2) ** BALANCE + 1e-9
        total = blurred(weights, axes)
        field = blurred(weights * self.field, axes) / total
        if echoes.period:
            field += wrap(xp.angle(blurred(weights * turned(self.field, 0 * field), axes)) - field)
        return Evolution(field, xp.maximum(blurred(weights * self.decay, axes) / total, 0), self.offsets)


def unwrapped(field: Array, images: Array, echoes: Echoes) -> Array:
    """With its mean over the tissue nearest the centre frequency."""
    if not echoes.period:
        return field
    grid = images.shape[-3:]
    weights = backend_of(images).xp.minimum(abs(images[0, 0, 0]), 0.5) ** 2 + 1e-4
    first = unwrap(field[0, 0], weights, [max(1, n // COARSE_VOXELS) for n in grid])
    first -= 2 * math.pi * ((first * weights).sum() / weights.sum() / (2 * math.pi)).round()
    return first + wrap(field - first)


def field_range(field: Array, images: Array) -> tuple[float, float]:
    """Over the tissue, but for a few voxels."""
    step = field.size // 20_000 | 1
    values, sizes = (to_host(volume.ravel()[::step]) for volume in (field, abs(images[0])))
    low, high = np.quantile(values[sizes >= min(TISSUE, sizes.max())], [0.01, 0.99]).tolist()
    return low, high


def blurred(values: Array, axes: tuple[int, ...]) -> Array:
    xp = backend_of(values).xp
    for axis in 2 * [axis for axis in axes if values.shape[axis] >= 16]:
        values = 2 * values + xp.roll(values, 1, axis) + xp.roll(values, -1, axis)
    return values
