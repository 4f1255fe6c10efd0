"""Planes across the readout that hold nothing but noise. They need no iteration."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from recon.backends import Array, batches, each_array, to_host, voxelwise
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
    """Aliases stay in their plane. It is occupied if a voxel stands out from the noise, or a speck, or all of it."""
    images = encoding.adjoint.shape[0] * encoding.adjoint.shape[2]
    (power,) = voxelwise(lambda part: ((abs(part) ** 2).mean(axis=(0, 2)).max(axis=0),), encoding.adjoint)
    power = to_host(power).reshape(len(power), -1)
    noise = NOISE_ERROR * encoding.noise**2 * encoding.sampled_share
    chance = 1 + math.sqrt(2 * RARITY / images) + RARITY / images  # Bernstein's bound for the mean of so many powers
    has_speck = _power_of_cubes(encoding) > chance * noise
    occupied = np.flatnonzero((power.max(axis=1) > chance * noise) | (power.mean(axis=1) > noise) | has_speck)
    first, last = (int(occupied[0]), int(occupied[-1]) + 1) if len(occupied) else (MARGIN, MARGIN)
    return slice(max(first - MARGIN, 0), min(last + MARGIN, len(power)))


def _power_of_cubes(encoding: Encoding) -> np.ndarray:
    """For each plane, the highest of any sum over 2 x 2 x 2 voxels that starts in it, scaled as one voxel's noise."""
    backend = encoding.backend
    images = encoding.adjoint
    nx, nz, ny = encoding.grid
    # Where the centre of k-space is sampled more densely, neighbours share their noise.
    z, y = (2 + 2 * np.cos(2 * np.pi * (np.arange(n) - n // 2) / n) for n in (nz, ny))
    noise_gain = 2 * np.average(np.outer(z, y), weights=encoding.mask.mean(axis=(0, 1, 2)))

    def highest(planes: slice) -> np.ndarray:
        sums = images[:, :, :, planes.start : planes.stop + 1]
        sums = sums[:, :, :, :-1] + sums[:, :, :, 1:]
        sums = sums + backend.xp.roll(sums, 1, -2)
        sums = sums + backend.xp.roll(sums, 1, -1)
        return to_host((sums.real**2 + sums.imag**2).mean(axis=(0, 2)).max(axis=(0, 2, 3)))

    powers = np.concatenate(backend.map(highest, batches(backend, nx - 1, images.size // nx)))
    return np.asarray(np.append(powers, 0) / noise_gain)
