"""The data term of samples off the grid. A^H W A is a convolution, so the iteration needs no NUFFT."""

import math
from functools import partial

import numpy as np

from recon.backends import Array, backend_of, move
from recon.backends.threads import CORES
from recon.encodings.base import Encoding
from recon.encodings.noncartesian.adjoint import adjoint_of
from recon.encodings.noncartesian.samples import NonCartesianSamples
from recon.encodings.norm import largest_eigenvalue
from recon.errors import InputError

# Density compensation leaves a few directions with a gain well above 1. The solver's momentum is stable up to 1.37.
HIGHEST_GAIN = 1.1
NORM_STEPS = 6  # a rough norm will do, given that margin
GRIDDING_COPIES = 3  # of an image's samples: gathered, mixed, and thinned to the valid ones
BYTES_PER_POINT = 200  # its path, moved by the delays and kept in a pattern; its weight; its taps
THINNEST_PARTITIONS = 24  # of a slab, with its margins


def encode_noncartesian(
    readouts: NonCartesianSamples, mixing: Array, maps: Array, noise: float, gains: Array = None
) -> Encoding:
    """The density-compensated data term of one slice or volume, on the device that holds `maps`."""
    backend = backend_of(maps)
    encodes, frames, nx, _, _ = readouts.shape
    if len({part[:2] for part in readouts.groups}) < encodes * frames:
        raise InputError("An echo, set or frame has no shots at all; check the counters, or ask for fewer frames.")
    mask, kernel = _transfer_functions(readouts)
    # Side by side, since one image alone cannot occupy many cores.
    tasks = partial(_gain, maps, mask, kernel), partial(adjoint_of, readouts, mixing, maps)
    gain, (adjoint, energy, count) = backend.map(lambda task: task(), tasks)
    step = HIGHEST_GAIN / max(gain, HIGHEST_GAIN)
    for array in (mask, kernel, adjoint):
        array *= step
    sums = np.broadcast_to(np.stack([energy, count])[..., None, None] * step / nx, (2, encodes, frames, nx, 1))
    encoding = Encoding(
        maps,
        mask,
        adjoint,
        noise,
        sample_sums=move(sums.copy(), backend),
        kernel=kernel,
        set_gains=gains,
    )
    encoding.split_in_time = partial(_split_in_time, readouts, mixing, maps, mask, step)
    return encoding


def _split_in_time(
    readouts: NonCartesianSamples, mixing: Array, maps: Array, mask: np.ndarray, step: float, shares: np.ndarray
) -> list[Encoding]:
    """`shares` are (part, tick), with the negative ticks at the end."""
    backend = backend_of(maps)

    def of_part(row: np.ndarray) -> tuple[np.ndarray, Array]:
        weighted = readouts.weighted(row * step)
        return _transfer_functions(weighted)[1], adjoint_of(weighted, mixing, maps)[0]

    kernels, adjoints = zip(*backend.map(of_part, list(shares)), strict=True)
    nothing = backend.xp.zeros((2, len(shares), readouts.shape[1], readouts.grid[0], 1), "f8")
    return [
        Encoding(
            maps,
            np.broadcast_to(mask[encode], (len(shares), *mask.shape[1:])),
            backend.xp.stack([adjoint[encode] for adjoint in adjoints]),
            0.0,
            sample_sums=nothing,
            kernel=np.stack([kernel[encode] for kernel in kernels]),
        )
        for encode in range(len(mask))
    ]


def least_solve_bytes(readouts: NonCartesianSamples) -> float:
    """About what a solve takes beside the samples. A stack can be cut into slabs, but its images stay whole."""
    images = math.prod(readouts.shape[:2])
    coils = min(readouts.coils, 16)
    share = min(THINNEST_PARTITIONS / readouts.partitions, 1) if readouts.slab_axis else 1
    padded_coils = 2 ** len(readouts.path_axes) * math.prod(readouts.path_grid) * coils
    on_the_grid = 8.0 * (math.prod(readouts.grid) * (2 * images + share * (10 * images + 3 * coils)) + padded_coils)
    copied = readouts.data.nbytes * share * (min(CORES / images, 1) * GRIDDING_COPIES + (share < 1))
    return on_the_grid + copied + BYTES_PER_POINT * readouts.valid.size * readouts.shape[0]


def _transfer_functions(readouts: NonCartesianSamples) -> tuple[np.ndarray, np.ndarray]:
    """The mask and the kernel. Where all partitions have one pattern they have one plane, so z needs no FFT."""
    groups = readouts.groups
    encodes, frames, nx, _, ny = readouts.shape
    patterns = {(*part[:2], id(group.pattern)) for part, group in groups.items()}
    by_planes = len(patterns) == encodes * frames and len(groups) == encodes * frames * readouts.partitions
    padded = next(iter(groups.values())).pattern.padded
    depth = 1 if by_planes else readouts.partitions
    if len(padded) == 3:
        mask, kernel = (np.zeros((encodes, frames, *shape), "f4") for shape in (readouts.grid, padded))
    else:
        mask, kernel = (np.zeros((encodes, frames, x, depth, y), "f4") for x, y in ((nx, ny), padded))
    for (encode, frame, z), group in groups.items():
        if len(padded) == 3:
            mask[encode, frame] = group.pattern.coverage
            kernel[encode, frame] = group.pattern.kernel
        elif z < depth:
            mask[encode, frame, :, z] = group.pattern.coverage
            kernel[encode, frame, :, z - depth // 2] = group.pattern.kernel
    return mask, kernel


def _gain(maps: Array, mask: np.ndarray, kernel: np.ndarray) -> float:
    """The norm of A^H W A for the image with most samples."""
    backend = backend_of(maps)
    encode, frame = np.unravel_index(mask.sum(axis=(2, 3, 4)).argmax(), mask.shape[:2])
    nothing = backend.xp.zeros((1, len(maps), 1, *maps.shape[2:]), "c8")
    one = Encoding(maps, mask[encode, frame][None, None], nothing, 0.0, kernel=kernel[encode, frame][None, None])

    def normal(images: Array) -> Array:
        stepped = images.copy()
        one.descend(stepped)
        return images - stepped

    return largest_eigenvalue(normal, nothing.shape, backend, NORM_STEPS)
