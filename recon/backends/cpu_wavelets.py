"""Wavelet kernels. Each handles items first..last; kernels.cu has their twins.

A pass filters the middle axis of (outer, length, inner) into (2, outer, half, inner): low band, then high.
Its items are the (outer, half) rows. Ends are periodic, and an odd length repeats its last sample,
as in PyWavelets' periodization mode. `bank` holds the low-pass taps, then the high-pass ones.
"""

import numpy as np

from recon.backends.cpu_math import Flat, at, f32, inline, kept_share, kernel

LINES = 32  # lines filtered together along the contiguous axis, so that short lines still fill the vectors


@inline
def _fold(index: int, period: int) -> int:
    while index < 0:
        index += period
    while index >= period:
        index -= period
    return index


@kernel
def analyse(
    first: int, last: int, source: Flat, bands: Flat, bank: Flat, taps: int, length: int, inner: int, shift: int
) -> None:
    """bands[k] = sum_m bank[m] source[2 k + m + shift]"""
    half, high = (length + 1) // 2, bands.size // 2
    if inner == 1:
        _analyse_lines(-(-first // half), -(-last // half), source, bands, bank, taps, length, shift)
        return
    outer, k = divmod(first, half)
    for row in range(first, last):
        out = row * inner
        for m in range(0, taps, 2):
            a = (outer * length + min(_fold(2 * k + m + shift, 2 * half), length - 1)) * inner
            b = (outer * length + min(_fold(2 * k + m + 1 + shift, 2 * half), length - 1)) * inner
            for band in range(2):
                to, p, q = out + band * high, bank[band * taps + m], bank[band * taps + m + 1]
                if m == 0:
                    for i in range(inner):
                        bands[at(to + i)] = p * source[at(a + i)] + q * source[at(b + i)]
                else:
                    for i in range(inner):
                        bands[at(to + i)] += p * source[at(a + i)] + q * source[at(b + i)]
        k += 1
        if k == half:
            outer, k = outer + 1, 0


@kernel
def _analyse_lines(
    first: int, last: int, source: Flat, bands: Flat, bank: Flat, taps: int, length: int, shift: int
) -> None:
    half, high = (length + 1) // 2, bands.size // 2
    width = half + taps // 2
    order = np.array([min(_fold(j + shift, 2 * half), length - 1) for j in range(2 * width)])
    head = min(max(0, -shift), 2 * width)
    tail = max(head, min(2 * width, length - shift))
    padded, sums = np.zeros(2 * LINES * width + taps, np.float32), np.empty((2, LINES * width), np.float32)
    for start in range(first, last, LINES):
        lines = min(LINES, last - start)
        for line in range(lines):
            to, origin = 2 * line * width, (start + line) * length
            for j in range(head):
                padded[at(to + j)] = source[at(origin + order[j])]
            for j in range(head, tail):
                padded[at(to + j)] = source[at(origin + shift + j)]
            for j in range(tail, 2 * width):
                padded[at(to + j)] = source[at(origin + order[at(j)])]
        sums[:] = 0
        for m in range(0, taps, 2):
            p, q, r, s = bank[m], bank[m + 1], bank[taps + m], bank[taps + m + 1]
            for i in range(lines * width):
                even, odd = padded[at(2 * i + m)], padded[at(2 * i + m + 1)]
                sums[0, i] += p * even + q * odd
                sums[1, i] += r * even + s * odd
        for band in range(2):
            for line in range(lines):
                for k in range(half):
                    bands[at(band * high + (start + line) * half + k)] = sums[band, at(line * width + k)]


@kernel
def synthesise(
    first: int, last: int, result: Flat, bands: Flat, bank: Flat, taps: int, length: int, inner: int, shift: int
) -> None:
    """result[2 k + m + shift] = sum over k and both bands of bank[m] bands[k]"""
    half, high = (length + 1) // 2, bands.size // 2
    if inner == 1:
        _synthesise_lines(-(-first // half), -(-last // half), result, bands, bank, taps, length, shift)
        return
    outer, k = divmod(first, half)
    for _ in range(first, last):
        for parity in range(2):
            n = _fold(2 * k + parity + shift, 2 * half)
            if n == length:
                continue
            to = (outer * length + n) * inner
            for m in range(parity, taps, 2):
                low = (outer * half + _fold(k - m // 2, half)) * inner
                p, q = bank[m], bank[taps + m]
                if m == parity:
                    for i in range(inner):
                        result[at(to + i)] = p * bands[at(low + i)] + q * bands[at(high + low + i)]
                else:
                    for i in range(inner):
                        result[at(to + i)] += p * bands[at(low + i)] + q * bands[at(high + low + i)]
        k += 1
        if k == half:
            outer, k = outer + 1, 0


@kernel
def _synthesise_lines(
    first: int, last: int, result: Flat, bands: Flat, bank: Flat, taps: int, length: int, shift: int
) -> None:
    half, high, lead = (length + 1) // 2, bands.size // 2, taps // 2
    width, turn = half + lead, _fold(shift, 2 * half)
    padded, sums = np.zeros((2, LINES * width + lead), np.float32), np.empty(2 * LINES * width, np.float32)
    for start in range(first, last, LINES):
        lines = min(LINES, last - start)
        for band in range(2):
            for line in range(lines):
                origin = band * high + (start + line) * half
                for j in range(lead):
                    padded[band, at(line * width + j)] = bands[at(origin + _fold(j - lead, half))]
                for k in range(half):
                    padded[band, at(line * width + lead + k)] = bands[at(origin + k)]
        sums[:] = 0
        for m in range(0, taps, 2):
            p, q, r, s = bank[m], bank[m + 1], bank[taps + m], bank[taps + m + 1]
            for i in range(lines * width):
                low, detail = padded[0, at(i + lead - m // 2)], padded[1, at(i + lead - m // 2)]
                sums[at(2 * i)] += p * low + r * detail
                sums[at(2 * i + 1)] += q * low + s * detail
        for line in range(lines):
            to, origin = (start + line) * length, 2 * line * width
            for n in range(min(turn, length)):
                result[at(to + n)] = sums[at(origin + n - turn + 2 * half)]
            for n in range(turn, length):
                result[at(to + n)] = sums[at(origin + n - turn)]


@kernel
def shrink(first: int, last: int, details: Flat, threshold: f32, firmness: f32) -> None:
    for i in range(first, last):
        details[at(i)] *= kept_share(details[at(i)] * details[at(i)], threshold, firmness)


@kernel
def shrink_volumes(
    volumes: np.ndarray, analysis: np.ndarray, synthesis: np.ndarray, passes: np.ndarray, thresholds: Flat,
    firmness: f32,
) -> None:  # fmt: skip
    """All that WaveletPrior does to each row of `volumes`, in one call, so that threads do not queue for the GIL.

    Rows of `passes` are (level, values, length, inner, shift); a level's first pass takes the last one's low band.
    """
    taps, analysis, synthesis = analysis.shape[1], analysis.ravel(), synthesis.ravel()
    bands = [np.empty(size // length * (length + length % 2), np.float32) for _, size, length, _, _ in passes]
    for volume in volumes:
        for i, (level, size, length, inner, shift) in enumerate(passes):
            source, rows = bands[i - 1][:size] if i else volume[:], bands[i].size // (2 * inner)
            analyse(np.int64(0), rows, source, bands[i], analysis, taps, length, inner, shift)
            if i + 1 == len(passes) or passes[i + 1, 0] != level:
                low = bands[i].size >> np.sum(passes[:, 0] == level)
                shrink(low, bands[i].size, bands[i], thresholds[level], firmness)
        for i in range(len(passes) - 1, -1, -1):
            _, size, length, inner, shift = passes[i]
            result, rows = bands[i - 1][:size] if i else volume[:], bands[i].size // (2 * inner)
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
    volumes, component = bands.size // (24 * voxels), bands.size // 3
    lengths, strides = (n0, n1, n2), (n1 * n2, n2, 1)
    work = np.empty((5, voxels), np.float32)
    mean, spread, before, after, lost = work[0], work[1], work[2], work[3], work[4]
    for item in range(first, last):
        band, origin = item // volumes + 1, (item + volumes) * voxels
        share = f32(1) / f32((band & 1) + (band >> 1 & 1) + (band >> 2))
        work[:4] = 0
        for a in range(3):
            start, limit = a * component + origin, thresholds[5 * band + a]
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
        spread_limit, divergence_limit = thresholds[5 * band + 3], thresholds[5 * band + 4]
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
