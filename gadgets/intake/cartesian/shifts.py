"""Shifts of the image that were left to the reconstruction. Each is a phase that grows evenly across k-space."""

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.protocol.space import Pose
from recon.encodings.cartesian.kspace import CartesianKSpace

AXES = "xzy"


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
