"""Shifts of the image that were left to the reconstruction. Each is a phase that grows evenly across k-space."""

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.protocol.space import Pose
from recon.backends import centred_fft
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import WIDEST
from recon.findings import doubt

AXES = "xzy"
FEWEST_STEPS = 8  # next to each other, for a shadow that tells the middle from the edge
EMPTY = 0.04  # of the power at the edge. Surface coils leave the middle of a folded body several times that
ACROSS = 0.3  # of the top of the shadow, at the edge: an object that only touches it has less


def wanted_shifts(scan: Selected, fov_mm: tuple[float, float, float]) -> np.ndarray:
    """Along x, z and y, in fields of view, before any mirroring."""
    protocol = scan.protocol
    shifts = np.array([0.5 * (axis in (protocol.settings.alternating_signs or "")) for axis in AXES])
    if protocol.settings.shift_to_position:
        pose = Pose.of(scan.heads[scan.peak.readout], fov_mm[1])
        shifts += pose.axes @ pose.position / fov_mm * (-1 if protocol.mirrored else 1)
    return shifts


def shift_lines(kspace: CartesianKSpace, shifts: np.ndarray) -> None:
    """In place, along z and y."""
    if shifts[1:].any():
        turns = (kspace.lines[:, 2:] - np.array(kspace.grid[1:]) // 2) @ shifts[1:]
        kspace.data[...] *= np.exp(2j * np.pi * turns).astype("c8")[:, None, None]


def doubt_alternating_signs(centre: CartesianKSpace, is_cropped: bool) -> None:
    """They move the object by half a field of view, so that it lies across the edge, around an empty middle.

    The ends of a readout that `is_cropped` are no edge, and may well cut through two legs.
    """
    box = centre.crop(centre.central_box(WIDEST))
    axes = ""
    samples = box.time_average()[0].astype("c16")
    measured = box.counts()[0] > 0
    for axis, name in enumerate(AXES):
        steps = np.moveaxis(measured, axis, 0).reshape(box.grid[axis], -1).any(axis=1)
        reach = int(abs(np.append(np.flatnonzero(~steps), len(steps)) - len(steps) // 2).min())
        if 2 * reach < FEWEST_STEPS or (name == "x" and is_cropped):
            continue
        window = np.cos(np.pi / 2 * np.clip((np.arange(len(steps)) - len(steps) // 2) / reach, -1, 1))
        profiles = centred_fft(np.moveaxis(samples, axis + 1, -1) * window, [-1], inverse=True)
        shadow = (abs(profiles) ** 2).sum(axis=(0, 1, 2))
        axes += name * bool(shadow[len(shadow) // 2] < EMPTY * shadow[0] and shadow[0] > ACROSS * shadow.max())
    if axes:
        doubt(
            "alternating_signs",
            f"the object lies across the edge along {' and '.join(axes)}, around an empty middle, as when every second "
            "sample has the other sign",
            f"set alternating_signs={axes}",
            alternating_signs=axes,
        )
