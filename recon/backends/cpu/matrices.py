"""Many small matrices at once. NumPy takes a call of LAPACK for each, which costs several times the arithmetic."""

import numpy as np

from recon.backends.cpu.math import kernel

AT_ONCE = 32  # matrices, side by side in the vectors


@kernel
def invert_positive(matrices: np.ndarray) -> np.ndarray:
    """Of (matrix, n, n) positive definite ones, in double precision.

    Sweeping each row and column in turn leaves minus the inverse (Goodnight, Am Stat 1979;33:149). It keeps the
    symmetry, so only the lower triangle is held.
    """
    count, n, _ = matrices.shape
    inverses = np.empty(matrices.shape, np.float32)
    triangle = np.empty((n * (n + 1) // 2, AT_ONCE))
    place = np.empty((n, n), np.uint64)  # of each entry in it
    for a, b in np.ndindex(n, n):
        place[a, b] = max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
    column = np.empty((n, AT_ONCE))
    scaled = np.empty((n, AT_ONCE))
    for first in range(0, count, AT_ONCE):
        size = min(AT_ONCE, count - first)
        for i in range(size):
            for a in range(n):
                for b in range(a + 1):
                    triangle[place[a, b], i] = matrices[first + i, a, b]
        for k in range(n):
            pivot = place[k, k]
            for a in range(n):
                entry = place[a, k]
                for i in range(size):
                    column[a, i] = -1.0 if a == k else triangle[entry, i]
                for i in range(size):
                    scaled[a, i] = column[a, i] / triangle[pivot, i]
            for entry in place[k]:
                for i in range(size):
                    triangle[entry, i] = 0
            for a in range(n):
                for b in range(a + 1):
                    entry = place[a, b]
                    for i in range(size):
                        triangle[entry, i] -= column[a, i] * scaled[b, i]
        for i in range(size):
            for a in range(n):
                for b in range(n):
                    inverses[first + i, a, b] = -triangle[place[a, b], i]
    return inverses
