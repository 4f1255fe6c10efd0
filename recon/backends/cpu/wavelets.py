"""Shrinkage of wavelet coefficients. The KERNELS handle items first..last; kernels.cu has their twins."""

import numpy as np

from recon.backends.cpu.filters import analyse, synthesise
from recon.backends.cpu.math import Flat, at, f32, inline, kept_share, kernel


@kernel
def shrink(first: int, last: int, details: Flat, threshold: f32, firmness: f32) -> None:
    for i in range(first, last):
        details[at(i)] *= kept_share(details[at(i)] * details[at(i)], threshold, firmness)


@kernel
def shrink_volumes(volumes: Flat, banks: tuple[Flat, Flat], passes: Flat, thresholds: Flat, firmness: f32) -> None:
    """All that WaveletPrior does to each row of `volumes`, in one call, so that threads do not queue for the GIL.

    Rows of `passes` are (level, values, length, inner, shift); a level's first pass takes the last one's low band.
    """
    taps = banks[0].shape[1]
    analysis = banks[0].ravel()
    synthesis = banks[1].ravel()
    bands = [np.empty(size // length * (length + length % 2), np.float32) for _, size, length, _, _ in passes]
    for number in range(len(volumes)):
        volume = volumes[number]
        axes = 0
        for i, (level, size, length, inner, shift) in enumerate(passes):
            source = bands[i - 1][:size] if i else volume
            rows = bands[i].size // (2 * inner)
            analyse(np.int64(0), rows, source, bands[i], analysis, taps, length, inner, shift)
            axes += 1
            if i + 1 == len(passes) or passes[i + 1, 0] != level:
                shrink(bands[i].size >> axes, bands[i].size, bands[i], thresholds[level], firmness)
                axes = 0
        for i in range(len(passes) - 1, -1, -1):
            _, size, length, inner, shift = passes[i]
            result = bands[i - 1][:size] if i else volume
            rows = bands[i].size // (2 * inner)
            synthesise(np.int64(0), rows, result, bands[i], synthesis, taps, length, inner, shift)


@kernel
def shrink_divergence(
    first: int, last: int, bands: Flat, result: Flat, thresholds: Flat, firmness: f32, n0: int, n1: int, n2: int
) -> None:
    """Shrink the divergence-free and the divergent part of one level's detail bands apart.

    Arrays are (component, band, volume, n0, n1, n2); bit a of the band says that axis a is high-pass.
    Items are (band - 1, volume). `thresholds` is (band, 5): for each component that is low-pass along
    its own axis, for the high-pass components' spread about their mean, and for the divergent part.
    """
    voxels = n0 * n1 * n2
    volumes = bands.size // (24 * voxels)
    component = bands.size // 3
    lengths = (n0, n1, n2)
    strides = (n1 * n2, n2, 1)
    work = np.empty((5, voxels), np.float32)
    mean = work[0]
    spread = work[1]
    before = work[2]
    after = work[3]
    lost = work[4]
    for item in range(first, last):
        band = item // volumes + 1
        origin = (item + volumes) * voxels
        share = f32(1) / f32((band & 1) + (band >> 1 & 1) + (band >> 2))
        work[:4] = 0
        for a in range(3):
            start = a * component + origin
            limit = thresholds[5 * band + a]
            if band >> a & 1:
                for i in range(voxels):
                    mean[i] += share * bands[at(start + i)]
                continue
            for i in range(voxels):
                value = bands[at(start + i)]
                result[at(start + i)] = value * kept_share(value * value, limit, firmness)
            _add_difference(before, bands, start, lengths[a], strides[a], lost)
            _add_difference(after, result, start, lengths[a], strides[a], lost)
        for a in range(3):
            if band >> a & 1:
                for i in range(voxels):
                    deviation = bands[at(a * component + origin + i)] - mean[i]
                    spread[i] += deviation * deviation
        spread_limit = thresholds[5 * band + 3]
        divergence_limit = thresholds[5 * band + 4]
        for i in range(voxels):
            divergent = mean[i] - f32(0.25) * share * before[i]
            divergent *= kept_share(divergent * divergent, divergence_limit, firmness)
            after[i] = divergent + f32(0.25) * share * after[i]
            spread[i] = kept_share(spread[i], spread_limit, firmness)
        for a in range(3):
            if band >> a & 1:
                for i in range(voxels):
                    j = at(a * component + origin + i)
                    result[j] = after[i] + spread[i] * (bands[j] - mean[i])


@inline
def _add_difference(total: Flat, values: Flat, start: int, length: int, stride: int, behind: Flat) -> None:
    """Add the periodic backward difference along the axis of this length and stride."""
    for i in range(stride, total.size):
        behind[at(i)] = values[at(start + i - stride)]
    for block in range(0, total.size, length * stride):
        for i in range(stride):
            behind[at(block + i)] = values[at(start + block + (length - 1) * stride + i)]
    for i in range(total.size):
        total[i] += values[at(start + i)] - behind[i]


KERNELS = {k.__name__: k for k in (analyse, synthesise, shrink, shrink_divergence)}
