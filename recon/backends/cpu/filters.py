"""The filter banks under the wavelets. Each kernel handles items first..last; kernels.cu has their twins.

A pass filters the middle axis of (outer, length, inner) into (2, outer, half, inner): low band, then high.
Its items are the (outer, half) rows. Ends are periodic, and an odd length repeats its last sample,
as in PyWavelets' periodization mode. `bank` holds the low-pass taps, then the high-pass ones.
"""

import numpy as np

from recon.backends.cpu.lanes import FLOATS, Lanes, evens_and_odds, interleave, read, splat, write
from recon.backends.cpu.math import Flat, at, bare_inline, kernel

Plan = tuple[int, int, int, Flat, Flat]  # length, inner, shift; where samples are stored; scratch for padded lines
LINES = 16  # padded together, since a vector read just after smaller writes would stall


@kernel
def _periodic(start: int, count: int, period: int, length: int) -> Flat:
    """Where samples start, start + 1, ... are stored."""
    order = np.empty(count, np.int64)
    index = start % period
    for j in range(count):
        order[j] = min(index, length - 1)
        index = index + 1 if index + 1 < period else 0
    return order


@bare_inline
def _pad(padded: Flat, to: int, source: Flat, origin: int, order: Flat, start: int, length: int) -> None:
    """Copy one line in the order that `_periodic(start, ...)` gave."""
    head = min(max(0, -start), order.size)
    tail = max(head, min(order.size, length - start))
    for j in range(head, tail, FLOATS):
        write(padded, to + j, tail - j, read(source, origin + start + j, tail - j))
    for j in range(head):
        padded[at(to + j)] = source[at(origin + order[at(j)])]
    for j in range(tail, order.size):
        padded[at(to + j)] = source[at(origin + order[at(j)])]


@bare_inline
def _split(sums: tuple[Lanes, Lanes], value: Lanes, bank: Flat, taps: int, m: int) -> tuple[Lanes, Lanes]:
    return sums[0] + value * splat(bank[at(m)]), sums[1] + value * splat(bank[at(taps + m)])


@bare_inline
def _analyse_run(
    source: Flat, origin: int, rows: Flat, k: int, bands: Flat, to: int, count: int, bank: Flat, taps: int
) -> None:
    sums = splat(0.0), splat(0.0)
    for m in range(taps):
        sums = _split(sums, read(source, origin + rows[at(2 * k + m)], count), bank, taps, m)
    write(bands, to, count, sums[0])
    write(bands, to + (bands.size >> 1), count, sums[1])


@bare_inline
def _analyse(first: int, last: int, source: Flat, bands: Flat, bank: Flat, taps: int, plan: Plan) -> None:
    length, inner, shift, order, padded = plan
    half = (length + 1) // 2
    if inner > 1:
        outer, k = divmod(first, half)
        for row in range(first, last):
            origin = outer * length * inner
            whole = inner & -FLOATS
            for i in range(0, whole, FLOATS):
                _analyse_run(source, origin + i, order, k, bands, row * inner + i, FLOATS, bank, taps)
            if whole < inner:
                _analyse_run(source, origin + whole, order, k, bands, row * inner + whole, inner % FLOATS, bank, taps)
            outer, k = (outer, k + 1) if k + 1 < half else (outer + 1, 0)
        return
    stop = -(-last // half)
    for start in range(-(-first // half), stop, LINES):
        for line in range(min(LINES, stop - start)):
            _pad(padded, line * order.size, source, (start + line) * length, order, shift, length)
        for line in range(min(LINES, stop - start)):
            for k in range(0, half, FLOATS):
                sums = (splat(0.0), splat(0.0))
                i = line * order.size + 2 * k
                to = (start + line) * half + k
                for m in range(0, taps, 2):
                    even, odd = evens_and_odds(read(padded, i + m, FLOATS), read(padded, i + m + FLOATS, FLOATS))
                    sums = _split(_split(sums, even, bank, taps, m), odd, bank, taps, m + 1)
                write(bands, to, half - k, sums[0])
                write(bands, to + (bands.size >> 1), half - k, sums[1])


@kernel
def analyse(
    first: int, last: int, source: Flat, bands: Flat, bank: Flat, taps: int, length: int, inner: int, shift: int
) -> None:
    """bands[k] = sum_m bank[m] source[2 k + m + shift]"""
    period = length + length % 2
    order = _periodic(shift, period + taps - 2, period, length) * inner
    plan = length, inner, shift, order, np.zeros(LINES * order.size + 2 * FLOATS if inner == 1 else 0, np.float32)
    if taps == 4:  # as constants, the common ones unroll
        _analyse(first, last, source, bands, bank, 4, plan)
    elif taps == 6:
        _analyse(first, last, source, bands, bank, 6, plan)
    else:
        _analyse(first, last, source, bands, bank, taps, plan)


@bare_inline
def _add_tap(total: Lanes, low: Lanes, high: Lanes, bank: Flat, taps: int, m: int) -> Lanes:
    return total + low * splat(bank[at(m)]) + high * splat(bank[at(taps + m)])


@bare_inline
def _synthesise_run(
    bands: Flat, rows: Flat, result: Flat, where: tuple[int, ...], i: int, count: int, bank: Flat, taps: int
) -> None:
    origin, k, even, odd = where
    sums = splat(0.0), splat(0.0)
    for m in range(0, taps, 2):
        row = origin + rows[at(k + (taps - m) // 2 - 1)] + i
        low = read(bands, row, count)
        high = read(bands, row + (bands.size >> 1), count)
        sums = _add_tap(sums[0], low, high, bank, taps, m), _add_tap(sums[1], low, high, bank, taps, m + 1)
    if even >= 0:
        write(result, even + i, count, sums[0])
    if odd >= 0:
        write(result, odd + i, count, sums[1])


@bare_inline
def _synthesise(first: int, last: int, result: Flat, bands: Flat, bank: Flat, taps: int, plan: Plan) -> None:
    """Each item makes two neighbouring samples, and drops the one that only evens out an odd length."""
    length, inner, shift, order, padded = plan
    half = (length + 1) // 2
    odd = shift & 1
    if inner > 1:
        outer, k = divmod(first, half)
        for _ in range(first, last):
            n = 2 * k - odd if 2 * k >= odd else 2 * half - 1
            origin = outer * half * inner
            whole = inner & -FLOATS
            m = 2 * k + 1 - odd
            to = (outer * length + n) * inner if n < length else -1, (outer * length + m) * inner if m < length else -1
            for i in range(0, whole, FLOATS):
                _synthesise_run(bands, order, result, (origin, k, to[0], to[1]), i, FLOATS, bank, taps)
            if whole < inner:
                _synthesise_run(bands, order, result, (origin, k, to[0], to[1]), whole, inner % FLOATS, bank, taps)
            outer, k = (outer, k + 1) if k + 1 < half else (outer + 1, 0)
        return
    stop = -(-last // half)
    high = LINES * order.size
    lead = _first_coefficient(taps, shift)
    for start in range(-(-first // half), stop, LINES):
        for line in range(min(LINES, stop - start)):
            _pad(padded, line * order.size, bands, (start + line) * half, order, lead, half)
            _pad(padded, line * order.size + high, bands, (start + line) * half + (bands.size >> 1), order, lead, half)
        for line in range(min(LINES, stop - start)):
            for k in range(0, half, FLOATS):
                i = line * order.size + k + taps // 2 - 1
                out = (start + line) * length + 2 * k
                left = right = splat(0.0)
                for t in range(taps // 2):
                    a = i - t
                    b = i - t + odd
                    m = 2 * t + odd
                    left = _add_tap(left, read(padded, a, FLOATS), read(padded, a + high, FLOATS), bank, taps, m)
                    right = _add_tap(right, read(padded, b, FLOATS), read(padded, b + high, FLOATS), bank, taps, m ^ 1)
                early, late = interleave(left, right)
                write(result, out, length - 2 * k, early)
                write(result, out + FLOATS, length - 2 * k - FLOATS, late)


@bare_inline
def _first_coefficient(taps: int, shift: int) -> int:
    """The earliest one that reaches sample 0."""
    return (-shift >> 1) - taps // 2 + 1


@kernel
def synthesise(
    first: int, last: int, result: Flat, bands: Flat, bank: Flat, taps: int, length: int, inner: int, shift: int
) -> None:
    """result[2 k + m + shift] = sum over k and both bands of bank[m] bands[k]"""
    half = (length + 1) // 2
    order = _periodic(_first_coefficient(taps, shift), half + taps // 2, half, half) * inner
    plan = length, inner, shift, order, np.zeros(2 * LINES * order.size + FLOATS if inner == 1 else 0, np.float32)
    if taps == 4:
        _synthesise(first, last, result, bands, bank, 4, plan)
    elif taps == 6:
        _synthesise(first, last, result, bands, bank, 6, plan)
    else:
        _synthesise(first, last, result, bands, bank, taps, plan)
