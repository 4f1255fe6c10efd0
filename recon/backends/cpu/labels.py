"""The message-passing kernel behind recon.labelling; kernels.cu has its twin."""

import numpy as np

from recon.backends.cpu.math import Flat, f32, kernel, wrap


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
    sent = np.empty(choices, np.float32)
    fresh = np.empty(choices, np.float32)
    for line in range(first, last):
        origin = line // inner * length * inner + line % inner
        for direction in range(2):
            ahead = direction * beliefs.size
            back = (1 - direction) * beliefs.size
            for step in range(length - 1):
                node = origin + (length - 1 - step if direction else step) * inner
                target = node - inner if direction else node + inner
                weight = min(weights[node], weights[target])
                if weight == 0:
                    continue
                for a in range(choices):
                    sent[a] = share * beliefs[node * choices + a] - messages[back + node * choices + a]
                lowest = f32(np.inf)
                for b in range(choices):
                    best = f32(np.inf)
                    for a in range(choices):
                        gap = values[node * choices + a] - values[target * choices + b]
                        if period > 0:
                            gap -= period * np.floor(gap / period + f32(0.5))
                        near = min(abs(gap), knee)
                        cost = near * (f32(2) * abs(gap) - near)
                        if phase_weight > 0:
                            turn = wrap(angles[node * choices + a] - angles[target * choices + b] - origin_time * gap)
                            cost += phase_weight * turn * turn
                        best = min(best, sent[a] + weight * cost)
                    fresh[b] = best
                    lowest = min(lowest, best)
                for b in range(choices):
                    j = target * choices + b
                    beliefs[j] += fresh[b] - lowest - messages[ahead + j]
                    messages[ahead + j] = fresh[b] - lowest


KERNELS = {"pass_messages": pass_messages}
