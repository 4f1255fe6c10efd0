"""Planes across the readout that hold nothing but noise. They need no iteration."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from recon.backends import Array, each_array, to_host, voxelwise
from recon.encodings.base import Encoding

FEWEST_VALUES = 1_000_000  # of the images; smaller solves are quick anyway
MARGIN = 4  # planes, for the priors and for faint edges
NOISE_ERROR = 1.3  # in power: how much louder the noise may be than was measured
RARITY = 18  # noise alone passes for a voxel of tissue about once in e to this power


Known = TypeVar("Known")
Found = TypeVar("Found")


class Occupied(NamedTuple):
    """A data term without the air at the ends of the readout."""

    encoding: Encoding
    planes: slice
    length: int

    @classmethod
    def of(cls, encoding: Encoding, skips_air: bool) -> "Occupied":
        length = encoding.grid[0]
        planes_are_apart = encoding.is_cartesian and encoding.mask.shape[2] == 1
        is_worth_it = encoding.adjoint.size >= FEWEST_VALUES and encoding.sampled_share < 1 and not encoding.stacked
        planes = _occupied_planes(encoding) if skips_air and planes_are_apart and is_worth_it else slice(0, length)
        if planes == slice(0, length):
            return cls(encoding, planes, length)
        volumes = {name: _cut(getattr(encoding, name), planes) for name in ("maps", "adjoint", "set_gains")}
        return cls(replace(encoding, sample_sums=encoding.sample_sums[..., planes, :], **volumes), planes, length)

    def solve(self, solve: Callable[[Encoding, Known], Found], given: Known) -> Found:
        """As `Problem.solve`. The results are 0 in the air."""
        if self.encoding.grid[0] == self.length:
            return solve(self.encoding, given)
        backend = self.encoding.backend

        def padded(result: Array) -> Array:
            whole = backend.xp.zeros((*result.shape[:-3], self.length, *result.shape[-2:]), result.dtype)
            whole[..., self.planes, :, :] = result
            return whole

        return each_array(padded, solve(self.encoding, each_array(lambda volume: _cut(volume, self.planes), given)))


def _cut(volume: Array, planes: slice) -> Array:
    return voxelwise(lambda part: (part.copy(),), volume[..., planes, :, :])[0]


def _occupied_planes(encoding: Encoding) -> slice:
    """Aliases stay in their plane. It is occupied if one voxel stands out from the noise, or all of them together."""
    images = encoding.adjoint.shape[0] * encoding.adjoint.shape[2]
    (power,) = voxelwise(lambda part: ((abs(part) ** 2).mean(axis=(0, 2)).max(axis=0),), encoding.adjoint)
    power = to_host(power).reshape(len(power), -1)
    noise = NOISE_ERROR * encoding.noise**2 * encoding.sampled_share
    chance = 1 + math.sqrt(2 * RARITY / images) + RARITY / images  # Bernstein's bound for the mean of so many powers
    occupied = np.flatnonzero((power.max(axis=1) > chance * noise) | (power.mean(axis=1) > noise))
    first, last = (int(occupied[0]), int(occupied[-1]) + 1) if len(occupied) else (MARGIN, MARGIN)
    return slice(max(first - MARGIN, 0), min(last + MARGIN, len(power)))
