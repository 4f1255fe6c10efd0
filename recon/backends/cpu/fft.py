"""The FFT inside the normal operator: Stockham's, of any length, on eight coils at once.

With coils in the vector lanes, no axis needs a transpose and no length is awkward. That makes it several
times faster here than the libraries' portable builds (docs/performance.md); all other FFTs are a library's.

A stage is `groups` times `done` butterflies, where `done` is the product of the earlier radices. The outputs of a
group share their turns, which are stored as (cos, cos, sin, -sin).
"""

from functools import cache

import numpy as np

from recon.backends.cpu.butterflies import LARGEST_RADIX, small_stage
from recon.backends.cpu.lanes import Lanes, conjugate, load, splat, store, swap
from recon.backends.cpu.math import Flat, at, bare_inline, bare_kernel

PLAN_SIZE = 32  # three numbers for each of up to ten stages
SUMS_AT_ONCE = 2  # they hide each other's latency, and fit the registers of any processor


@cache
def _radices(length: int) -> tuple[int, ...]:
    """The fewest stages, and among those the most even. A radix above LARGEST_RADIX is prime."""
    if length == 1:
        return ()
    divisors = [radix for radix in range(2, length + 1) if length % radix == 0]
    firsts = [radix for radix in divisors if radix <= LARGEST_RADIX] or divisors[:1]
    return min(((radix, *_radices(length // radix)) for radix in firsts), key=lambda way: (len(way), sum(way)))


def _prime_table(prime: int) -> np.ndarray:
    """Rows of (cos, sin, n) for n = g ** row, as in Rader's algorithm: a product of two n is a sum of their rows."""
    orders = ([pow(g, row, prime) for row in range(prime + 1)] for g in range(2, prime))
    order = np.array(next(order for order in orders if len(set(order)) == prime - 1))
    return np.stack([np.cos(2 * np.pi * order / prime), np.sin(2 * np.pi * order / prime), order], axis=1)


def plan(length: int) -> tuple[list[int], np.ndarray]:
    """Each stage's radix, groups and place in the table, padded with zeros; and that table."""
    stages: list[int] = []
    tables = [np.zeros(0)]
    groups = length
    for radix in _radices(length):
        angles = 2 * np.pi * np.outer(np.arange(groups // radix), np.arange(radix)) / groups
        groups //= radix
        stages += [radix, groups, sum(table.size for table in tables)]
        tables.append(np.stack([np.cos(angles), np.cos(angles), np.sin(angles), -np.sin(angles)], axis=-1))
        if radix > LARGEST_RADIX:
            tables.append(_prime_table(radix))
    return stages + [0] * (PLAN_SIZE - len(stages)), np.concatenate(tables, axis=None).astype("f4")


@bare_inline
def _turned(value: Lanes, turns: Flat, index: int) -> Lanes:
    return value * splat(turns[at(4 * index)]) + swap(value) * conjugate(splat(turns[at(4 * index + 2)]))


@bare_inline
def _accumulate(sums: tuple[Lanes, Lanes], even: Lanes, odd: Lanes, table: Flat, row: int) -> tuple[Lanes, Lanes]:
    return sums[0] + even * splat(table[at(3 * row)]), sums[1] + odd * splat(table[at(3 * row + 1)])


@bare_inline
def _emit(work: Flat, sums: tuple[Lanes, Lanes], k: int, radix: int, o: int, out: int, turns: Flat, group: int) -> None:
    a = sums[0] + sums[1]
    b = sums[0] - sums[1]
    if group:
        a = _turned(a, turns, group * radix + k)
        b = _turned(b, turns, group * radix + radix - k)
    store(work, o + k * out, a)
    store(work, o + (radix - k) * out, b)


@bare_inline
def _prime_stage(
    radix: int, work: Flat, turns: Flat, source: int, hop: int, target: int, step: int, groups: int, done: int
) -> None:
    """Inputs n and radix - n share their cosines and sines, and so do outputs."""
    half = radix // 2
    spare = 2 * radix * groups * done
    gap = groups * done * hop
    table = turns[4 * groups * radix :]
    for group in range(groups):
        for member in range(done):
            i = source + (group * done + member) * hop
            o = target + (group * done * radix + member) * step
            first = mean = load(work, i)
            for r in range(half):
                n = int(table[at(3 * r + 2)])
                a = load(work, i + n * gap)
                b = load(work, i + (radix - n) * gap)
                mean = mean + (a + b)
                store(work, spare + 2 * r, a + b)
                store(work, spare + 2 * r + 1, conjugate(swap(a - b)))
            store(work, o, mean)
            for start in range(0, half, SUMS_AT_ONCE):
                k = min(start, half - SUMS_AT_ONCE)
                w = x = first, splat(0.0)
                for r in range(half):
                    even = load(work, spare + 2 * r)
                    odd = load(work, spare + 2 * r + 1)
                    w = _accumulate(w, even, odd, table, k + r)
                    x = _accumulate(x, even, odd, table, k + r + 1)
                _emit(work, w, int(table[at(3 * k + 2)]), radix, o, done * step, turns, group)
                _emit(work, x, int(table[at(3 * k + 5)]), radix, o, done * step, turns, group)


@bare_kernel
def transform(work: Flat, source: int, hop: int, target: int, step: int, stages: Flat, table: Flat) -> None:
    """The unscaled forward FFT from rows source, source + hop, ... to rows target, target + step, ... of `work`.

    The two may be the same. The first 3 * length + 1 rows are scratch.
    """
    length = stages[0] * stages[1]
    done = 1
    stage = 0
    while done < length:
        radix = stages[at(3 * stage)]
        groups = stages[at(3 * stage + 1)]
        turns = table[stages[at(3 * stage + 2)] :]
        to, by = (target, step) if groups == 1 else (stage % 2 * length, 1)
        if radix <= LARGEST_RADIX:
            small_stage(radix, work, turns, source, hop, to, by, groups, done)
        else:
            _prime_stage(radix, work, turns, source, hop, to, by, groups, done)
        source = to
        hop = by
        done = done * radix
        stage = stage + 1
