"""Give coil maps a phase that is smooth and has no poles, and that owes nothing to the object's phase.

ESPIRiT leaves the phase of each voxel's vector free. Tying it to a fixed combination of the coils puts a pole wherever
that combination has a null, and surface arrays often leave no combination without one. So neighbours are aligned with
each other instead. They cannot all agree, because going round a loop leaves a turn that no choice of phase removes.
A pole is that turn gathered in one place; here it is spread evenly over the links first.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

from recon.backends import Array, backend_of, to_host

AIR_WEIGHT = 1e-3  # keeps separate parts of the object connected, and the maps smooth just outside it
LARGEST_FACTORED = 2000  # unknowns; a slice has fewer, and a volume far more
TWIST_COST = 1e-3  # of a link's twist, beside a loop's unexplained turn; it picks the smallest twists that do


class Links(NamedTuple):
    """Pairs of neighbouring nodes, and the (loop, link) matrix that sums links round each face of the grid."""

    tail: np.ndarray
    head: np.ndarray
    loops: sparse.csr_matrix


def smooth_phase(vectors: Array, trust: Array, grid: Sequence[int]) -> Array:
    """Turn each of the (node, coil) unit vectors on a grid. `trust` runs from 0 in air to 1 in the object."""
    xp = backend_of(vectors).xp
    if len(vectors) == 1:
        return vectors
    links, trust = _links(grid), to_host(trust).astype("f8")
    overlaps = to_host((vectors[xp.asarray(links.tail)].conj() * vectors[xp.asarray(links.head)]).sum(axis=1))
    # Vectors that differ much from their neighbours say little about phase.
    weights = np.minimum(trust[links.tail], trust[links.head]) * abs(overlaps) ** 4
    steps = np.angle(overlaps).astype("f8")
    turns = _agreeing_turns(links, steps - _even_twists(links, steps, weights), weights + AIR_WEIGHT)
    turned = vectors * xp.asarray(turns.astype("c8"))[:, None]
    # One phase is still free: fix it, whatever the eigensolver chose.
    mean = xp.asarray(trust.astype("f4")) @ turned
    lead = xp.take(mean, xp.argmax(abs(mean)))
    return turned * xp.exp(-1j * xp.angle(lead))


def _links(grid: Sequence[int]) -> Links:
    nodes = np.arange(np.prod(grid)).reshape([n for n in grid if n > 1])
    axes = range(nodes.ndim)
    tails = [np.delete(nodes, -1, axis) for axis in axes]
    heads = [np.delete(nodes, 0, axis) for axis in axes]
    firsts = np.cumsum([0, *(tail.size for tail in tails)])
    numbers = [first + np.arange(tail.size).reshape(tail.shape) for first, tail in zip(firsts, tails, strict=False)]
    faces = [np.empty((0, 4), int)]
    for a, b in combinations(axes, 2):
        sides = [(a, -1, b), (b, 0, a), (a, 0, b), (b, -1, a)]
        faces.append(np.stack([np.delete(numbers[along], end, across).ravel() for along, end, across in sides], axis=1))
    columns = np.concatenate(faces)
    loops = sparse.csr_matrix(
        (np.tile([1.0, 1, -1, -1], len(columns)), columns.ravel(), 4 * np.arange(len(columns) + 1)),
        shape=(len(columns), firsts[-1]),
    )
    return Links(np.concatenate([t.ravel() for t in tails]), np.concatenate([h.ravel() for h in heads]), loops)


def _even_twists(links: Links, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The smallest phase steps that leave the same turn round each loop in the object as `steps` do."""
    if not links.loops.shape[0]:
        return np.zeros_like(steps)
    turn = np.angle(np.exp(1j * (links.loops @ steps)))
    loop_weights = weights[links.loops.indices].reshape(-1, 4).min(axis=1)
    weighted = links.loops.T @ sparse.diags(loop_weights)
    system = weighted @ links.loops + TWIST_COST * sparse.identity(len(steps))
    return _solve(system, weighted @ turn, 1e-3)


def _agreeing_turns(links: Links, steps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Unit factors that cancel the steps, spread from one node as heat would (Sharp et al., ACM TOG 2019;38:24)."""
    count = links.head.max() + 1
    coupling = sparse.csr_matrix((weights * np.exp(1j * steps), (links.tail, links.head)), shape=(count, count))
    degree = np.bincount(links.tail, weights, count) + np.bincount(links.head, weights, count)
    # The loss lets the heat reach across the grid, and keeps the system regular.
    system = sparse.diags(degree * (1 + 1e-3)) - coupling - coupling.conj().T
    source = np.zeros(count, "c16")
    source[np.argmax(degree > 0.9 * degree.max())] = 1
    return np.asarray(np.exp(1j * np.angle(_solve(system, source, 1e-6))))


def _solve(system: sparse.spmatrix, known: np.ndarray, tolerance: float) -> np.ndarray:
    if len(known) <= LARGEST_FACTORED:
        return np.asarray(spsolve(system.tocsc(), known))
    jacobi = sparse.diags(1 / system.diagonal()) if np.iscomplexobj(known) else None  # it slows the twists down
    return np.asarray(cg(system.tocsr(), known, rtol=tolerance, M=jacobi)[0])
