"""Spatial phase unwrapping by weighted least squares (Ghiglia and Romero, J Opt Soc Am A 1994;11:107)."""

import math
from collections.abc import Sequence

import numpy as np

from recon.backends import Array, backend_of
from recon.conjugate_gradients import conjugate_gradients
from recon.smoothness.blocks import spread

STEPS = 30  # the smooth phase need only be right to half a turn
# Voxels; so many are small, and a field turns far less than once over four.
LARGE = 500_000
SHORTEST_THINNED = 32


def wrap(values: Array, period: float = 2 * math.pi) -> Array:
    return values - period * backend_of(values).xp.rint(values / period)


def unwrap(phase: Array, weights: Array, steps: Sequence[int] | None = None) -> Array:
    """Add whole turns to an (x, z, y) phase so that it is smooth where the weights are high.

    The turns are found on a grid that is thinned by `steps`. By default only a large volume's is.
    """
    backend = backend_of(phase)
    xp = backend.xp
    steps = steps or [2 if phase.size > LARGE and n >= SHORTEST_THINNED else 1 for n in phase.shape]
    if max(steps) > 1:
        # The brightest voxel of each block stands for it, lest one in the air give its turns to the tissue beside it.
        coarse = spread(unwrap(*_brightest(phase, weights, steps), [1, 1, 1]), steps, phase.shape)
        return coarse + wrap(phase - coarse)
    axes = [axis for axis in range(3) if phase.shape[axis] > 1]
    links = {}
    spectrum = np.zeros(phase.shape, "f4")
    for axis in axes:
        along = [-1 if other == axis else 1 for other in range(3)]
        index = np.arange(phase.shape[axis]).reshape(along)
        inside = xp.asarray((index > 0).astype("f4"))  # opposite faces are not neighbours
        links[axis] = xp.minimum(weights, xp.roll(weights, 1, axis)) * inside
        spectrum += 2 - 2 * np.cos(2 * np.pi * index / phase.shape[axis])
    inverse = xp.asarray(1 / np.maximum(spectrum, spectrum[spectrum > 0].min(initial=1)))

    def divergence(values: Array, wrapped: bool = False) -> Array:
        total = xp.zeros(phase.shape, "f4")
        for axis, link in links.items():
            slope = values - xp.roll(values, 1, axis)
            flux = link * (wrap(slope) if wrapped else slope)
            total += flux - xp.roll(flux, -1, axis)
        return total

    def descent(residual: Array) -> tuple[Array, Array]:
        """Preconditioned by the unweighted periodic Laplacian."""
        guess = backend.fft(backend.fft(residual.astype("c8"), axes) * inverse, axes, inverse=True).real
        return guess, (residual * guess).sum() + 1e-20

    def response(direction: Array) -> tuple[Array, Array, list[Array]]:
        bent = divergence(direction)
        return bent, (direction * bent).sum() + 1e-12, [direction]

    wanted = divergence(phase, wrapped=True)
    flat = xp.zeros(phase.shape, "f4")
    _, (smooth,) = conjugate_gradients(wanted, [flat], descent, response, STEPS if axes else 0)
    smooth += xp.angle((weights * xp.exp(1j * (phase - smooth))).sum())
    return (smooth + wrap(phase - smooth)).astype("f4")


def _brightest(phase: Array, weights: Array, steps: Sequence[int]) -> tuple[Array, Array]:
    xp = backend_of(phase).xp
    for axis, step in enumerate(steps):
        n = phase.shape[axis]
        places = [xp.asarray(np.minimum(np.arange(0, n, step) + i, n - 1)) for i in range(step)]
        best = xp.take(phase, places[0], axis=axis)
        most = xp.take(weights, places[0], axis=axis)
        for place in places[1:]:
            other = xp.take(weights, place, axis=axis)
            best = xp.where(other > most, xp.take(phase, place, axis=axis), best)
            most = xp.maximum(other, most)
        phase = best
        weights = most
    return phase, weights
