"""The offsets, the magnitude and the velocities from which the joint solve starts."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, to_host, voxelwise
from recon.checks import QUIETEST_NOISE
from recon.encodings.base import SPARSE, Encoding
from recon.encodings.samples import FEWEST_FRAMES, Samples
from recon.findings import note
from recon.first_look.images import iterations_for, low_rank_cine, wavelet_images
from recon.methods.flow.aliasing import unwrap_cycle
from recon.methods.flow.background import Offsets, fit_background
from recon.methods.flow.schemes import FlowOptions, Scheme
from recon.problem import Problem
from recon.smoothness.unwrapping import wrap
from recon.solver import NOISE_FLOOR

TISSUE = 0.15  # of the brightest; a polynomial means nothing beyond it


class FirstLook(NamedTuple):
    """Offsets are smooth, so images of low resolution show them before the main solve needs them."""

    images: Array  # complex (encode, frame, x, z, y)
    encoding: Encoding
    positions: list[np.ndarray]  # of their voxels on the full grid

    def coarsely(self, phases: Array) -> Array:
        """(encode, x, z, y) phases on the full grid, at these voxels."""
        xp = self.encoding.backend.xp
        for axis in (0, 2) if self.encoding.stacked else (0, 1, 2):
            nearest = np.clip(np.rint(self.positions[axis]).astype(int), 0, phases.shape[axis + 1] - 1)
            phases = xp.take(phases, xp.asarray(nearest), axis=axis + 1)
        return phases

    def without(self, offsets: Array) -> Array:
        return self.images * self.encoding.backend.xp.exp(-1j * self.coarsely(offsets)[:, None])


def first_look(problem: Problem, options: FlowOptions) -> FirstLook:
    encoding, positions = problem.low_resolution(24 if min(problem.kspaces[0].grid) > 8 else 96)
    if is_sparse_cine(problem.kspaces[0], options):
        images = low_rank_cine(encoding, options.seed, iterations_for(problem.kspaces[0]), are_alike=True)
    else:
        images = wavelet_images(encoding, options.seed, 10)
    return FirstLook(images[:, 0], encoding, positions)


def is_sparse_cine(kspace: Samples, options: FlowOptions) -> bool:
    return options.temporal_prior and kspace.shape[1] >= FEWEST_FRAMES and kspace.acceleration > SPARSE


def eddy_offsets(problem: Problem, known: Array, scheme: Scheme, options: FlowOptions) -> Offsets:
    """Those that static tissue shows beyond the `known` ones."""
    look = first_look(problem, options)
    images = look.without(known)
    encoding = look.encoding
    offsets = fit_background(
        images, encoding.noise, look.positions, problem.grid, options.background_order, encoding.stacked
    )
    strength = to_host(abs(images).mean(axis=(0, 1)))
    removed = to_host(look.coarsely(offsets.phases))[1:, strength >= TISSUE * strength.max()]
    if removed.any():
        largest = np.linalg.norm(scheme.decoder @ removed, axis=0).max() / scheme.gain
        note("background_corrected", f"a background of up to {largest:.1f} cm/s in tissue is removed")
    return offsets


def faintest_signal(encoding: Encoding) -> float:
    """Below this, a voxel holds only noise and what is left of the aliasing."""
    return math.hypot(encoding.noise, NOISE_FLOOR * (1 - encoding.sampled_share), QUIETEST_NOISE)


def decode(images: Array, offsets: Array, scheme: Scheme, unwrap: bool, encoding: Encoding) -> tuple[Array, Array]:
    """The model's magnitude and phases for some complex images."""
    backend = backend_of(images)
    xp = backend.xp
    faintest = faintest_signal(encoding)
    decoder = xp.asarray(scheme.decoder.astype("f4"))
    first = xp.asarray(scheme.matrix[0, 1:].astype("f4"))

    def polar(images: Array, offsets: Array) -> tuple[Array, Array, Array]:
        images = images * xp.exp(-1j * offsets)[:, None, None]
        return abs(images).mean(axis=0), xp.angle(images[0]), xp.angle(images[1:] * images[0].conj())

    def unwrap_difference(part: tuple[int, int]) -> None:
        differences[part] = unwrap_cycle(differences[part], magnitude[part[1]], faintest, encoding.stacked)

    def decoded(differences: Array, magnitude: Array, reference: Array) -> tuple[Array]:
        # Velocity in air is noise; starting it at rest keeps it from spreading into the walls.
        velocities = xp.tensordot(decoder, differences, 1) * (magnitude > faintest)
        return (xp.concatenate([(reference - xp.tensordot(first, velocities, 1))[None], velocities]),)

    magnitude, reference, differences = voxelwise(polar, images, offsets)
    leading, others = scheme.unwrapping_order
    if unwrap:
        backend.map(unwrap_difference, list(itertools.product(leading, range(differences.shape[1]))))
    moments = scheme.matrix[1:, 1:] - scheme.matrix[0, 1:]
    for index in others:  # a low VENC takes its whole turns from the higher ones
        shares = moments[index] @ np.linalg.pinv(moments[leading])
        expected = sum(share * differences[known] for share, known in zip(shares.tolist(), leading, strict=True))
        differences[index] = expected + wrap(differences[index] - expected)
        leading.append(index)
    return magnitude[None], voxelwise(decoded, differences, magnitude, reference)[0]
