"""A solver for the coil maps' small systems. SciPy's takes longer to import than a slice takes to reconstruct."""

from collections.abc import Callable

import numpy as np


def conjugate_gradients(
    system: Callable[[np.ndarray], np.ndarray], known: np.ndarray, tolerance: float, most_steps: int = 2000
) -> np.ndarray:
    """`system` is Hermitian and positive. It stops once the residual is `tolerance` times `known`."""
    solution, residual, direction = np.zeros_like(known), known.copy(), known.copy()
    size = first_size = np.vdot(known, known).real
    for _ in range(most_steps):
        if size <= tolerance**2 * first_size:
            break
        change = system(direction)
        step = size / np.vdot(direction, change).real
        solution += step * direction
        residual -= step * change
        size, last_size = np.vdot(residual, residual).real, size
        direction = residual + size / last_size * direction
    return solution
