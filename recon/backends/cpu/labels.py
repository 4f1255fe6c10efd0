"""Kernels on graphs: the message passing of `choose_smoothly`, which has a twin in kernels.cu, and connected parts."""

import numpy as np

from recon.backends.cpu.math import Flat, at, f32, kernel, wrap


@kernel
def pass_messages(
    first: int, last: int, nodes: tuple[Flat, ...], sizes: tuple[int, ...], terms: tuple[f32, ...]
) -> None:
    """Send min-sum messages down and back up each line of the grid (outer, length, inner).

    Items are lines. `beliefs`, `values` and `angles` are (node, choice); `messages` is (direction, node, choice).
    An edge costs the smaller of its nodes' weights times the terms that `choose_smoothly` describes.
    """
    beliefs, messages, values, angles, weights = nodes
    choices, length, inner = sizes
    share, period, knee, origin_time, phase_weight = terms
    line_values = np.empty((choices, length), np.float32)
    line_angles = np.empty((choices, length), np.float32)
    costs = np.empty((choices, choices, length), np.float32)  # of the edge from each node to the next
    sent = np.empty(choices, np.float32)
    fresh = np.empty(choices, np.float32)
    turns_per_value = f32(1) / period if period > 0 else f32(0)
    for line in range(first, last):
        origin = line // inner * length * inner + line % inner
        # The costs of a whole line first: they serve both directions, and this loop vectorises.
        for step in range(length):
            for a in range(choices):
                line_values[a, step] = values[at((origin + step * inner) * choices + a)]
                line_angles[a, step] = angles[at((origin + step * inner) * choices + a)]
        for a in range(choices):
            for b in range(choices):
                for step in range(length - 1):
                    gap = line_values[a, step] - line_values[b, at(step + 1)]
                    gap -= period * np.floor(gap * turns_per_value + f32(0.5))
                    near = min(abs(gap), knee)
                    turn = wrap(line_angles[a, step] - line_angles[b, at(step + 1)] - origin_time * gap)
                    costs[a, b, step] = near * (f32(2) * abs(gap) - near) + phase_weight * turn * turn
        for direction in range(2):
            ahead = direction * beliefs.size
            back = (1 - direction) * beliefs.size
            for step in range(length - 1):
                edge = at(length - 2 - step if direction else step)
                node = origin + (length - 1 - step if direction else step) * inner
                target = node - inner if direction else node + inner
                weight = min(weights[at(node)], weights[at(target)])
                if weight == 0:
                    continue
                for a in range(choices):
                    sent[a] = share * beliefs[at(node * choices + a)] - messages[at(back + node * choices + a)]
                lowest = f32(np.inf)
                for b in range(choices):
                    best = f32(np.inf)
                    for a in range(choices):
                        best = min(best, sent[a] + weight * (costs[b, a, edge] if direction else costs[a, b, edge]))
                    fresh[b] = best
                    lowest = min(lowest, best)
                for b in range(choices):
                    j = target * choices + b
                    beliefs[at(j)] += fresh[b] - lowest - messages[at(ahead + j)]
                    messages[at(ahead + j)] = fresh[b] - lowest


@kernel
def number_components(count: int, tail: Flat, head: Flat) -> Flat:
    """By union-find. Parts are numbered in the order of their first nodes, as SciPy does, which is slow to import."""
    parent = np.arange(count)
    for link in range(len(tail)):
        a = tail[link]
        b = head[link]
        while parent[a] != parent[b]:  # climb from the higher side, and hang it under the lower
            if parent[a] < parent[b]:
                a, b = b, a
            above = parent[a]
            parent[a] = parent[b]
            a = above
    parts = 0
    for node in range(count):  # a parent comes before its children, and has its number by then
        is_first = parent[node] == node
        parent[node] = parts if is_first else parent[parent[node]]
        parts += is_first
    return parent


KERNELS = {"pass_messages": pass_messages}
