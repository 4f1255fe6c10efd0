"""Choose one of a few candidate values at every node of a grid, so that the result is smooth.

This is tree-reweighted message passing with whole lines in parallel. It works on the same
relaxation as QPBO graph cuts, but takes any number of candidates and runs on a GPU.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from recon.backends import Array, backend_of

MOST_CHOICES = 8  # the CUDA kernel holds them in registers
SHARED_BELIEF = 1.7  # over all axes; 1 is the safe, slower choice of the plain algorithm


class Smoothness(NamedTuple):
    """What a difference between neighbours costs."""

    stiffness: Sequence[float]  # along each axis
    period: float = 0.0  # if positive, differences are taken modulo this
    knee: float = 1e30  # they count squared up to here, and linearly beyond
    angles: Array = None  # the squared wrapped difference of (angle - origin_time * value) counts too
    origin_time: float = 0.0
    phase_weights: Sequence[float] = ()  # of that, along each axis


def choose_smoothly(values: Array, costs: Array, weights: Array, smooth: Smoothness, sweeps: int) -> Array:
    """The index that minimises the chosen (*grid, choice) costs plus the weighted differences between neighbours."""
    backend = backend_of(values)
    xp = backend.xp
    grid = weights.shape
    choices = values.shape[-1]
    assert choices <= MOST_CHOICES
    axes = [axis for axis, length in enumerate(grid) if length > 1 and smooth.stiffness[axis] > 0]
    values = xp.ascontiguousarray(values, "f4")
    beliefs = xp.ascontiguousarray(costs, "f4").copy()
    angles = values if smooth.angles is None else xp.ascontiguousarray(smooth.angles, "f4")
    messages = {axis: xp.zeros((2, *values.shape), "f4") for axis in axes}
    edges = {axis: xp.ascontiguousarray(weights * float(smooth.stiffness[axis]), "f4") for axis in axes}
    for axis in axes * sweeps:
        nodes = beliefs, messages[axis], values, angles, edges[axis]
        sizes = (choices, grid[axis], math.prod(grid[axis + 1 :]))
        phase_weight = smooth.phase_weights[axis] if smooth.phase_weights else 0
        terms = min(1, SHARED_BELIEF / len(axes)), smooth.period, smooth.knee, smooth.origin_time, phase_weight
        backend.run("pass_messages", weights.size // grid[axis], nodes, sizes, tuple(map(float, terms)))
    return xp.argmin(beliefs, axis=-1)


def pick(candidates: Array, index: Array) -> Array:
    return backend_of(candidates).xp.take_along_axis(candidates, index[..., None], axis=-1)[..., 0]
