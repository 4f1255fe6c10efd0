"""The FFT inside the normal operator: Stockham's, of any length, on eight coils at once.

With coils in the vector lanes, no axis needs a transpose and no length is awkward. That makes it several
times faster here than the libraries' portable builds (docs/performance.md); all other FFTs are DUCC's.
"""

import numpy as np

from recon.backends.cpu_lanes import Lanes, conjugate, load, splat, store, swap
from recon.backends.cpu_math import Flat, at, bare_inline, bare_kernel

PLAN_SIZE = 32


def plan(length: int) -> tuple[list[int], np.ndarray]:
    """Each stage's radix and number of butterflies, padded with zeros, and the roots of unity as (cos, sin) pairs."""
    radices: list[int] = []
    rest = length
    for radix in [4, 2, *range(3, length + 1, 2)]:
        while rest % radix == 0:
            radices, rest = [*radices, radix, length // radix], rest // radix
    roots = np.exp(2j * np.pi * np.arange(length) / length).astype("c8").view("f4")
    return radices + [0] * (PLAN_SIZE - len(radices)), roots


@bare_inline
def _turned(value: Lanes, roots: Flat, index: int) -> Lanes:
    """value exp(-2 pi i index / length)"""
    return value * splat(roots[at(2 * index)]) + swap(value) * conjugate(splat(roots[at(2 * index + 1)]))


@bare_inline
def _radix_4(work: Flat, source: int, hop: int, target: int, step: int, count: int, done: int, roots: Flat) -> None:
    """`count` butterflies. `done` is the product of the earlier radices, and `base` the multiple of it below t."""
    gap, out, base = count * hop, done * step, 0
    for t in range(count):
        base = t if t == base + done else base
        i, o = source + t * hop, target + (t + 3 * base) * step
        a, b, c, d = load(work, i), load(work, i + gap), load(work, i + 2 * gap), load(work, i + 3 * gap)
        even, odd, near, far = a + c, b + d, a - c, conjugate(swap(b - d))
        b, c, d = near + far, even - odd, near - far
        if count > done:
            b, c, d = _turned(b, roots, base), _turned(c, roots, 2 * base), _turned(d, roots, 3 * base)
        store(work, o, even + odd)
        store(work, o + out, b)
        store(work, o + 2 * out, c)
        store(work, o + 3 * out, d)


@bare_inline
def _radix_2(work: Flat, source: int, hop: int, target: int, step: int, count: int, done: int, roots: Flat) -> None:
    base = 0
    for t in range(count):
        base = t if t == base + done else base
        a, b = load(work, source + t * hop), load(work, source + (t + count) * hop)
        store(work, target + (t + base) * step, a + b)
        store(work, target + (t + base + done) * step, _turned(a - b, roots, base))


@bare_inline
def _accumulate(
    sums: tuple[Lanes, Lanes, int], even: Lanes, odd: Lanes, k: int, radix: int, count: int, roots: Flat
) -> tuple[Lanes, Lanes, int]:
    near, far, turn = sums
    turn = turn + k - radix if turn + k >= radix else turn + k
    return near + even * splat(roots[at(2 * count * turn)]), far + odd * splat(roots[at(2 * count * turn + 1)]), turn


@bare_inline
def _emit(
    work: Flat, sums: tuple[Lanes, Lanes, int], k: int, radix: int, o: int, out: int, base: int, roots: Flat
) -> None:
    if 2 * k < radix:
        a, b = sums[0] + sums[1], sums[0] - sums[1]
        if base:
            a, b = _turned(a, roots, k * base), _turned(b, roots, (radix - k) * base)
        store(work, o + k * out, a)
        store(work, o + (radix - k) * out, b)


@bare_inline
def _odd_radix(
    radix: int, work: Flat, source: int, hop: int, target: int, step: int, count: int, done: int, roots: Flat
) -> None:
    """Inputs r and radix - r share their cosines and sines, and so do outputs k and radix - k."""
    half, spare, base = radix // 2, roots.size, 0
    for t in range(count):
        base = t if t == base + done else base
        i, o = source + t * hop, target + (t + (radix - 1) * base) * step
        first = mean = load(work, i)
        for r in range(1, half + 1):
            a, b = load(work, i + r * count * hop), load(work, i + (radix - r) * count * hop)
            mean = mean + (a + b)
            store(work, spare + 2 * r, a + b)
            store(work, spare + 2 * r + 1, conjugate(swap(a - b)))
        store(work, o, mean)
        for k in range(1, half + 1, 3):  # three sums at once hide each other's latency
            x = y = z = first, splat(0.0), 0
            for r in range(1, half + 1):
                even, odd = load(work, spare + 2 * r), load(work, spare + 2 * r + 1)
                x = _accumulate(x, even, odd, k, radix, count, roots)
                y = _accumulate(y, even, odd, k + 1, radix, count, roots)
                z = _accumulate(z, even, odd, k + 2, radix, count, roots)
            _emit(work, x, k, radix, o, done * step, base, roots)
            _emit(work, y, k + 1, radix, o, done * step, base, roots)
            _emit(work, z, k + 2, radix, o, done * step, base, roots)


@bare_kernel
def transform(work: Flat, source: int, hop: int, target: int, step: int, radices: Flat, roots: Flat) -> None:
    """The unscaled forward FFT from rows source, source + hop, ... to rows target, target + step, ... of `work`.

    The two may be the same. The first 3 * length + 1 rows are scratch.
    """
    length, done, stage = roots.size // 2, 1, 0
    while done < length:
        radix, count = radices[at(2 * stage)], radices[at(2 * stage + 1)]
        to, by = (target, step) if count == done else (stage % 2 * length, 1)
        if radix == 4:
            _radix_4(work, source, hop, to, by, count, done, roots)
        elif radix == 2:
            _radix_2(work, source, hop, to, by, count, done, roots)
        elif radix == 3:  # as constants, the common ones unroll
            _odd_radix(3, work, source, hop, to, by, count, done, roots)
        elif radix == 5:
            _odd_radix(5, work, source, hop, to, by, count, done, roots)
        elif radix == 7:
            _odd_radix(7, work, source, hop, to, by, count, done, roots)
        elif radix == 13:
            _odd_radix(13, work, source, hop, to, by, count, done, roots)
        else:
            _odd_radix(radix, work, source, hop, to, by, count, done, roots)
        source, hop, done, stage = to, by, done * radix, stage + 1
