"""Make a two-way choice at every node of a graph by merging regions, the surest pairs first.

Each region keeps both of its states to the end, so a tie within it is broken once, for the whole region. Message
passing breaks ties node by node, and can tear a region in two.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

BOTH = np.arange(2)
LARGEST_FOLLOWER = 1.5  # times the size of the region it joins


class Graph(NamedTuple):
    own: np.ndarray  # (node, state): what each state costs
    tie_breaks: np.ndarray  # (node, state): costs that count only between whole islands
    sizes: np.ndarray
    tail: np.ndarray
    head: np.ndarray
    links: np.ndarray  # (link, tail's state, head's state) costs
    bridges: np.ndarray  # (link,): these join islands, and count last


def components(count: int, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph of `count` nodes."""
    from recon.backends.cpu.labels import number_components  # Numba is slow to import

    return np.asarray(number_components(count, np.ascontiguousarray(tail, "i8"), np.ascontiguousarray(head, "i8")))


def merge_regions(graph: Graph, region: np.ndarray, size_weight: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each node's state, 0 or 1. Nodes that start in one `region` share it.

    A region's own costs count `discount(size)` times.
    """
    random = np.random.default_rng(0)
    graph = _contract(graph, region, np.tile(BOTH, (len(region), 1)))
    merges = []
    while len(graph.tail):
        target, answers = _choose_merges(graph, size_weight, random)
        merges.append((target, answers))
        graph = _contract(graph, target, answers)
    state = (graph.own + graph.tie_breaks).argmin(axis=1)
    for target, answers in reversed(merges):
        state = answers[np.arange(len(target)), state[target]]
    return np.asarray(state[region])


def _choose_merges(
    graph: Graph, size_weight: Callable[[np.ndarray], np.ndarray], random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each region's new number, and the state it takes in answer to each state of that new region."""
    count = len(graph.sizes)
    only_islands = graph.bridges.all()
    costs = (graph.own + only_islands * graph.tie_breaks) * size_weight(graph.sizes)[:, None]
    usable = ~graph.bridges | only_islands
    tail = graph.tail[usable]
    head = graph.head[usable]
    links = graph.links[usable]
    follower = np.r_[tail, head]
    leader = np.r_[head, tail]
    links = np.concatenate([links, links.swapaxes(1, 2)])
    totals = links + costs[follower, :, None]
    likelier = (np.minimum(totals[:, 0], totals[:, 1]) + costs[leader]).argmin(axis=1)
    sureness = abs(links[:, 0] - links[:, 1])[np.arange(len(links)), likelier]
    surest = np.zeros(count, sureness.dtype)
    np.maximum.at(surest, follower, sureness)
    link_of = np.full(count, -1)
    best = np.flatnonzero(sureness == surest[follower])
    link_of[follower[best]] = best
    # A region may not move while another joins it, so lots are drawn.
    moving = (link_of >= 0) & (graph.sizes <= LARGEST_FOLLOWER * graph.sizes[leader[link_of]])
    moving &= random.random(count) < 0.6
    moving &= ~moving[leader[link_of]]
    target = np.cumsum(~moving) - 1
    answers = np.tile(BOTH, (count, 1))
    target[moving] = target[leader[link_of[moving]]]
    answers[moving] = totals[link_of[moving]].argmin(axis=1)
    return target, answers


def _contract(graph: Graph, target: np.ndarray, answers: np.ndarray) -> Graph:
    count = target.max() + 1
    own, tie_breaks = (_sums(np.take_along_axis(costs, answers, 1), target, count) for costs in graph[:2])
    links = graph.links[
        np.arange(len(graph.tail))[:, None, None], answers[graph.tail, :, None], answers[graph.head, None]
    ]
    tail = target[graph.tail]
    head = target[graph.head]
    inner = tail == head
    own += _sums(links[inner][:, BOTH, BOTH], tail[inner], count)
    tail = tail[~inner]
    head = head[~inner]
    links = links[~inner]
    links[tail > head] = links[tail > head].swapaxes(1, 2)
    pairs, pair = np.unique(np.minimum(tail, head).astype("i8") * count + np.maximum(tail, head), return_inverse=True)
    bridges = np.bincount(pair, ~graph.bridges[~inner], len(pairs)) == 0
    links = _sums(links.reshape(-1, 4), pair, len(pairs)).reshape(-1, 2, 2)
    return Graph(own, tie_breaks, np.bincount(target, graph.sizes), pairs // count, pairs % count, links, bridges)


def _sums(rows: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    return np.stack([np.bincount(group, column, count) for column in rows.T], axis=1).astype("f4")
