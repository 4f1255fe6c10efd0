"""Choose one of a few candidate values at every node of a grid, so that the result is smooth.

This is tree-reweighted message passing with whole lines in parallel. It works on the same
relaxation as QPBO graph cuts, but takes any number of candidates and runs on a GPU.
"""

import math
from collections.abc import Sequence

from recon.backends import Array, backend_of

MOST_CHOICES = 8  # the CUDA kernel holds them in registers
SHARED_BELIEF = 1.7  # over all axes; 1 is the safe, slower choice of the plain algorithm


def choose_smoothly(
    values: Array,
    costs: Array,
    weights: Array,
    axis_weights: Sequence[float],
    sweeps: int,
    period: float = 0.0,
    knee: float = 1e30,
    angles: Array | None = None,
    lever: float = 0.0,
    pulls: Sequence[float] = (),
) -> Array:
    """Return the index that minimises the chosen costs plus weighted differences between neighbours.

    `values` and `costs` are (*grid, choice), `weights` is (*grid). Differences are taken modulo a
    positive `period`; they count squared up to `knee` and linearly beyond. With `angles`, the axis's pull times the
    squared wrapped difference of (angle - lever * value) counts too.
    """
    backend = backend_of(values)
    xp, grid, choices = backend.xp, weights.shape, values.shape[-1]
    assert choices <= MOST_CHOICES
    axes = [axis for axis, length in enumerate(grid) if length > 1 and axis_weights[axis] > 0]
    values, beliefs = xp.ascontiguousarray(values, "f4"), xp.ascontiguousarray(costs, "f4").copy()
    angles = values if angles is None else xp.ascontiguousarray(angles, "f4")
    messages = {axis: xp.zeros((2, *values.shape), "f4") for axis in axes}
    edges = {axis: xp.ascontiguousarray(weights * float(axis_weights[axis]), "f4") for axis in axes}
    for _ in range(sweeps):
        for axis in axes:
            backend.run(
                "pass_messages",
                weights.size // grid[axis],
                beliefs,
                messages[axis],
                values,
                angles,
                edges[axis],
                choices,
                grid[axis],
                math.prod(grid[axis + 1 :]),
                min(1.0, SHARED_BELIEF / len(axes)),
                float(period),
                float(knee),
                float(lever),
                float(pulls[axis]) if pulls else 0.0,
            )
    return xp.argmin(beliefs, axis=-1)


def pick(candidates: Array, index: Array) -> Array:
    return backend_of(candidates).xp.take_along_axis(candidates, index[..., None], axis=-1)[..., 0]
