"""Unwrap velocities beyond the VENC, in space and time."""

import math

import numpy as np

from recon.backends import Array, backend_of, batches
from recon.smoothness.labelling import Smoothness, choose_smoothly, pick

MOST_TURNS = 2  # five times the VENC; no protocol is set further off
CLEAR_OF_NOISE = 2.5  # in noise alone, fewer than one voxel in 500 is as bright
SPEED_COST = 0.05  # beside the cost of a jump, it only breaks ties


def unwrap_cycle(phase: Array, strength: Array, noise: float, stacked: bool) -> Array:
    """Add whole turns to a (frame, x, z, y) phase difference to make it smooth where `strength` is above the noise."""
    backend = backend_of(phase)
    xp = backend.xp
    axes = [axis for axis in range(4) if phase.shape[axis] > 1 and not (stacked and axis == 2)]
    is_clear = strength > CLEAR_OF_NOISE * noise

    def steep_in(frames: slice) -> Array:
        own = phase[frames]
        clear = is_clear[frames]
        before = xp.asarray(np.arange(len(phase))[frames] - 1)
        steep = (abs(own - phase[before]) > math.pi) & clear & is_clear[before]
        for axis in filter(None, axes):
            steep |= (abs(own - xp.roll(own, 1, axis)) > math.pi) & clear & xp.roll(clear, 1, axis)
        return steep.any(axis=0)

    box = _bounding_box(xp.stack(backend.map(steep_in, batches(backend, len(phase), phase[0].size))).any(axis=0))
    if box is None:
        return phase
    turns = xp.asarray((2 * np.pi * np.arange(-MOST_TURNS, MOST_TURNS + 1)).astype("f4"))
    values = phase[box][..., None] + turns
    weights = xp.minimum(strength[box], 0.5) ** 2 * (strength[box] > noise)
    # Of equally smooth choices, the slowest is the likeliest.
    costs = SPEED_COST * abs(values) * (weights[..., None] + noise**2 / 100)
    stiffness = [float(axis in axes) for axis in range(4)]
    result = phase.copy()
    result[box] = pick(values, choose_smoothly(values, costs, weights, Smoothness(stiffness), sweeps=6))
    return result


def _bounding_box(marked: Array, margin: int = 3) -> tuple[slice, ...] | None:
    xp = backend_of(marked).xp
    box = [slice(None)]
    if not bool(marked.any()):
        return None
    for axis in range(3):
        line = marked.any(axis=tuple({0, 1, 2} - {axis}))
        box.append(slice(max(int(xp.argmax(line)) - margin, 0), len(line) - int(xp.argmax(line[::-1])) + margin))
    return tuple(box)
