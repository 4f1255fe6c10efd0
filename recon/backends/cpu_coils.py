"""The element-wise parts of the normal operator, on one block of one coil."""

import numpy as np

from recon.backends.cpu_math import Flat, at, f32, kernel


@kernel
def spread_coil(
    block: Flat, images: Flat, start: int, stride: int, maps: Flat, map_start: int, map_stride: int, sets: int
) -> None:
    for i in range(block.size):
        block[i] = images[at(start + i)] * maps[at(map_start + i)]
    for s in range(1, sets):
        for i in range(block.size):
            block[i] += images[at(start + s * stride + i)] * maps[at(map_start + s * map_stride + i)]


@kernel
def apply_mask(block: Flat, mask: Flat, gain: f32) -> None:
    """The mask repeats over the block's planes."""
    parts = block.view(np.float32)
    for start in range(0, block.size, mask.size):
        for i in range(mask.size):
            weight = gain * f32(mask[i])
            parts[at(2 * (start + i))] *= weight
            parts[at(2 * (start + i) + 1)] *= weight


@kernel
def gather_coil(total: np.ndarray, block: Flat, maps: Flat, map_start: int, map_stride: int) -> None:
    for s in range(len(total)):
        for i in range(block.size):
            total[s, i] += block[i] * maps[at(map_start + s * map_stride + i)].conjugate()


@kernel
def subtract_normal(images: Flat, adjoint: Flat, normal: np.ndarray, start: int, stride: int) -> None:
    for s in range(len(normal)):
        for i in range(normal.shape[1]):
            j = at(start + s * stride + i)
            images[j] += adjoint[j] - normal[s, i]
