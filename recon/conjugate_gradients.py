"""Conjugate gradients, on the host or a GPU. SciPy's take longer to import than a slice takes to reconstruct."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Array = Any  # NumPy's or CuPy's


def conjugate_gradients(
    residual: Array,
    tracked: Sequence[Array],
    descent: Callable[[Array], tuple[Array, Array]],
    response: Callable[[Array], tuple[Array, Array, Sequence[Array]]],
    steps: int,
    tolerance: float = 0.0,
) -> tuple[Array, Sequence[Array]]:
    """Minimise a quadratic, and return the last `residual` and `tracked`.

    `tracked` holds the unknown, and anything else that is linear in it and wanted afterwards.
    `descent(residual)` gives the preconditioned direction of steepest descent, and its product with the plain one.
    `response(direction)` gives what a unit step takes from the residual, the curvature along it, and what it adds to
    each of `tracked`. Products and curvatures may be arrays, for independent problems side by side.
    It stops after `steps`, or once the gradient's norm has fallen by the factor `tolerance`.
    """
    direction = None
    sizes = [1]
    for _ in range(steps):
        steepest, size = descent(residual)
        sizes.append(size)
        if tolerance and size <= tolerance**2 * sizes[1]:
            break
        if direction is None:
            direction = steepest.copy()
        else:
            direction *= size / sizes[-2]
            direction += steepest
        del steepest  # these arrays may be large
        taken, curvature, added = response(direction)
        step = size / curvature
        residual = _plus(residual, -step, taken)
        tracked = [_plus(value, step, change) for value, change in zip(tracked, added, strict=True)]
    return residual, tracked


def _plus(value: Array, step: Array, change: Array) -> Array:
    """value + step change, in one new array and not two."""
    result = step * change
    result += value
    return result


def solve_hermitian(
    system: Callable[[np.ndarray], np.ndarray], known: np.ndarray, tolerance: float, most_steps: int = 2000
) -> np.ndarray:
    """The x with system(x) = known, for a positive Hermitian system, to a residual of `tolerance` times `known`."""

    def descent(residual: np.ndarray) -> tuple[np.ndarray, float]:
        return residual, np.vdot(residual, residual).real

    def response(direction: np.ndarray) -> tuple[np.ndarray, float, list[np.ndarray]]:
        change = system(direction)
        return change, np.vdot(direction, change).real, [direction]

    return conjugate_gradients(known, [np.zeros_like(known)], descent, response, most_steps, tolerance)[1][0]
