"""Flow through a vessel over the cardiac cycle."""

from dataclasses import dataclass

import numpy as np

from recon.backends import Array, to_host
from recon.errors import InputError


@dataclass(frozen=True)
class FlowFigures:
    """What `flow_figures` returns. All but the last are signed like the velocity.

    Attributes:
        flow_ml_s: The flow in each frame.
        net_volume_ml: Its integral over the cycle.
        peak_velocity_cm_s: Of the fastest voxel.
        regurgitant_fraction_percent: The volume against the net direction, over that with it.
    """

    flow_ml_s: np.ndarray
    net_volume_ml: float
    peak_velocity_cm_s: float
    regurgitant_fraction_percent: float


def flow_figures(velocity_cm_s: Array, mask: Array, *, pixel_area_mm2: float, frame_ms: float) -> FlowFigures:
    """Measure the flow through a vessel over one cardiac cycle.

    Args:
        velocity_cm_s: (frame, y, x), through the plane. The frames must span one cycle.
        mask: Marks the vessel, as (y, x) or (frame, y, x).
        pixel_area_mm2: The area of one pixel.
        frame_ms: The time from one frame to the next.

    Returns:
        The flow in each frame, the net volume, the peak velocity and the regurgitant fraction.

    Raises:
        InputError: The mask is empty or does not fit, or the area or the time is not positive.
    """
    velocity = to_host(velocity_cm_s)
    inside = to_host(mask).astype(bool)
    if velocity.ndim != 3 or inside.shape not in (velocity.shape, velocity.shape[1:]) or not inside.any():
        raise InputError("The mask is empty or does not fit; pass (frame, y, x) velocities and a mask of the vessel.")
    if not (pixel_area_mm2 > 0 and frame_ms > 0):
        raise InputError("The pixel area or frame duration is not positive; pass them in mm2 and ms.")
    masked = np.where(inside, velocity, 0).astype(float)
    flow = masked.sum(axis=(1, 2)) * pixel_area_mm2 / 100
    lesser, greater = sorted([flow[flow > 0].sum(), -flow[flow < 0].sum()])
    peak = masked.flat[abs(masked).argmax()]
    return FlowFigures(
        flow, float(flow.sum() * frame_ms / 1e3), float(peak), float(100 * lesser / greater) if greater else 0.0
    )
