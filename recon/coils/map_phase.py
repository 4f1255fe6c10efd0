"""Give coil maps a phase that is smooth and has no poles, and that owes nothing to the object's phase.

ESPIRiT leaves the phase of each voxel's vector free. Tying it to a fixed combination of the coils puts a pole wherever
that combination has a null, and surface arrays often leave no combination without one. So neighbours are aligned with
each other instead. They cannot all agree, because going round a loop leaves a turn that no choice of phase removes.
A pole is that turn gathered in one place; here it is spread evenly over the links first.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from recon.backends import Array, backend_of, to_host
from recon.conjugate_gradients import solve_hermitian

AIR_WEIGHT = 1e-3  # keeps separate parts of the object connected, and the maps smooth just outside it
TWIST_COST = 1e-3  # of a link's twist, beside a loop's unexplained turn; it picks the smallest twists that do


def smooth_phase(vectors: Array, trust: Array, grid: Sequence[int]) -> Array:
    """Turn each of the (node, coil) unit vectors on a grid. `trust` runs from 0 in air to 1 in the object.

    Arrays over links are (axis, node): a link joins its node to the next along the axis, `stride` nodes further on.
    """
    xp = backend_of(vectors).xp
    if len(vectors) == 1:
        return vectors
    shape = [n for n in grid if n > 1]
    trust = to_host(trust).astype("f8")
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    linked = np.indices(shape).reshape(len(shape), -1) < np.array(shape)[:, None] - 1
    overlaps = to_host(xp.stack([(vectors.conj() * xp.roll(vectors, -stride, 0)).sum(axis=1) for stride in strides]))
    # Vectors that differ much from their neighbours say little about phase.
    weights = np.minimum(trust, [np.roll(trust, -stride) for stride in strides]) * abs(overlaps) ** 4 * linked
    steps = np.angle(overlaps).astype("f8") * linked
    turns = _agreeing_turns(strides, steps - _even_twists(strides, steps, weights), weights + AIR_WEIGHT * linked)
    turned = vectors * xp.asarray(turns.astype("c8"))[:, None]
    # One phase is still free: fix it, whatever the eigensolver chose.
    mean = xp.asarray(trust.astype("f4")) @ turned
    lead = xp.take(mean, xp.argmax(abs(mean)))
    return turned * xp.exp(-1j * xp.angle(lead))


def _even_twists(strides: list[int], steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The smallest phase steps that leave the same turn round each loop in the object as `steps` do."""
    faces = list(combinations(range(len(strides)), 2))

    def sides(links: np.ndarray, a: int, b: int) -> list[np.ndarray]:
        """Of the loop that starts at each node: two that it runs along, and two that it runs against."""
        starts = ((a, 0), (b, strides[a]), (a, strides[b]), (b, 0))
        count = links.shape[1] - strides[a]
        return [links[axis, first : first + count] for axis, first in starts]

    def round_loops(links: np.ndarray) -> list[np.ndarray]:
        return [one + two - three - four for one, two, three, four in (sides(links, *face) for face in faces)]

    def onto_links(turns: list[np.ndarray]) -> np.ndarray:
        links = np.zeros_like(steps)
        for face, turn, weight in zip(faces, turns, loop_weights, strict=True):
            for side, push in zip(sides(links, *face), [turn * weight] * 2 + [-turn * weight] * 2, strict=True):
                side += push
        return links

    loop_weights = [np.min(sides(weights, *face), axis=0) for face in faces]
    wanted = onto_links([np.angle(np.exp(1j * turn)) for turn in round_loops(steps)])
    return solve_hermitian(lambda twists: onto_links(round_loops(twists)) + TWIST_COST * twists, wanted, 1e-3)


def _agreeing_turns(strides: list[int], steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Unit factors that cancel the steps, spread from one node as heat would (Sharp et al., ACM TOG 2019;38:24)."""
    degree = np.sum([weight + np.roll(weight, stride) for weight, stride in zip(weights, strides, strict=True)], axis=0)
    # The loss lets the heat reach across the grid, and keeps the system regular. Scaled so, its diagonal is 1.
    scale = 1 / np.sqrt(degree * (1 + 1e-3))
    couplings = [
        (stride, (weight * np.exp(1j * step) * scale)[:-stride] * scale[stride:])
        for stride, weight, step in zip(strides, weights, steps, strict=True)
    ]

    def cooling(heat: np.ndarray) -> np.ndarray:
        lost = heat.copy()
        for stride, coupling in couplings:
            lost[:-stride] -= coupling * heat[stride:]
            lost[stride:] -= coupling.conj() * heat[:-stride]
        return lost

    source = np.zeros(len(scale), "c16")
    source[np.argmax(degree > 0.9 * degree.max())] = 1
    return np.asarray(np.exp(1j * np.angle(solve_hermitian(cooling, source, 1e-6))))
