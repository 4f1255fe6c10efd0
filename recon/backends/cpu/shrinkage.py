"""The priors' transforms on the CPU. A wavelet level takes one pass along each axis."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import pywt

from recon.backends.cpu.wavelets import shrink_volumes
from recon.backends.interface import Backend, Level, Merge, Pencils, batches

LARGEST_FUSED = 300_000  # voxels; a larger volume is worth sharing between threads, pass by pass


@cache
def _filter_banks(wavelet: str) -> tuple[np.ndarray, np.ndarray]:
    """The analysis and synthesis taps of a PyWavelets wavelet, as the kernels take them."""
    taps = pywt.Wavelet(wavelet)
    return np.array([taps.dec_lo[::-1], taps.dec_hi[::-1]], "f4"), np.array([taps.rec_lo, taps.rec_hi], "f4")


def _aligned(shift: int, bank: np.ndarray) -> int:
    """As in PyWavelets."""
    return int(shift + 1 - bank.shape[1] // 2)


def split(backend: Backend, signal: np.ndarray, wavelet: str, axis: int, shift: int, bands: np.ndarray) -> Merge:
    """Fill the low and the high band along a negative axis. Returns a function that rebuilds `signal` from such."""
    analysis, synthesis = _filter_banks(wavelet)
    inner = math.prod(signal.shape[signal.ndim + axis + 1 :])
    geometry = analysis.shape[1], signal.shape[axis], inner, _aligned(shift, analysis)
    rows = bands.size // (2 * inner)
    backend.run("analyse", rows, signal, bands, analysis, *geometry)
    return lambda shrunk: backend.run("synthesise", rows, signal, shrunk, synthesis, *geometry)


def _room_for_bands(signal: np.ndarray, axis: int) -> np.ndarray:
    shape = [2, *signal.shape]
    shape[axis] = (shape[axis] + 1) // 2
    return np.empty(shape, "f4")


def split_volumes(
    backend: Backend, volumes: np.ndarray, wavelets: Sequence[str], shifts: Sequence[int], bands: np.ndarray
) -> Merge:
    along_x = _room_for_bands(volumes, -3)
    along_z = _room_for_bands(along_x, -2)
    merge_x = split(backend, volumes, wavelets[0], -3, shifts[0], along_x)
    merge_z = split(backend, along_x, wavelets[1], -2, shifts[1], along_z)
    merge_y = split(backend, along_z, wavelets[2], -1, shifts[2], bands)

    def merge(shrunk: np.ndarray) -> None:
        merge_y(shrunk)
        merge_z(along_z)
        merge_x(along_x)

    return merge


def shrink_wavelets(
    backend: Backend, volumes: np.ndarray, wavelet: str, levels: Sequence[Level], firmness: float
) -> None:
    shrink = _shrink_fused if volumes[0].size < LARGEST_FUSED else _shrink_by_passes
    parts = batches(backend, len(volumes), volumes[0].size)
    backend.map(lambda part: shrink(backend, volumes[part], wavelet, levels, firmness), parts if levels else [])


def _shrink_fused(
    backend: Backend, volumes: np.ndarray, wavelet: str, levels: Sequence[Level], firmness: float
) -> None:
    banks = _filter_banks(wavelet)
    grid = list(volumes.shape[1:])
    passes = []
    for number, level in enumerate(levels):
        size = math.prod(grid)
        for axis in level.axes:
            length = grid[axis]
            grid[axis] = (length + 1) // 2
            passes.append([number, size, length, math.prod(grid[axis + 4 :]), _aligned(level.shifts[axis], banks[0])])
            size = size // length * 2 * grid[axis]
    thresholds = np.array([level.threshold for level in levels], "f4")
    shrink_volumes(volumes.reshape(len(volumes), -1), banks, np.array(passes), thresholds, np.float32(firmness))


def _shrink_by_passes(
    backend: Backend, volumes: np.ndarray, wavelet: str, levels: Sequence[Level], firmness: float
) -> None:
    if not levels:
        return
    stage = volumes
    merges = []
    for axis in levels[0].axes:
        bands = _room_for_bands(stage, axis)
        merges.append((split(backend, stage, wavelet, axis, levels[0].shifts[axis], bands), bands))
        stage = bands
    bands = stage.reshape(-1, *stage.shape[-4:])
    backend.run("shrink", bands[1:].size, bands[1:], levels[0].threshold, firmness)
    _shrink_by_passes(backend, bands[0], wavelet, levels[1:], firmness)
    for merge, bands in reversed(merges):
        merge(bands)


def shrink_patches(
    backend: Backend, count: int, images: np.ndarray, carrier: np.ndarray, pencils: Pencils, threshold: float
) -> None:
    backend.run("shrink_pencils", count, images, carrier, pencils, threshold)
