"""Label what the functions on arrays return, so that it can be saved as a scan's images are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gadgets.applications import installed
from gadgets.applications.base import Physics
from gadgets.intake.arrival.gating import Frames
from gadgets.intake.arrival.selected import Origin
from gadgets.intake.protocol.space import Pose, Space
from gadgets.mrd.compose import header_of, space
from gadgets.mrd.readouts import HEAD
from gadgets.pipeline.labels import Labeller
from gadgets.pipeline.numbering import Slab
from gadgets.pipeline.plans import Plan
from gadgets.settings import Settings
from phasecycle.images import Images, Place
from recon.arrays import voxel_size
from recon.backends import to_host
from recon.errors import InputError
from recon.methods.field_map.method import FieldMapImages
from recon.methods.flow.method import FlowImages
from recon.methods.partial_fourier import PartialFourierImages
from recon.methods.water_fat.maps import WaterFatImages

APPLICATIONS = {
    PartialFourierImages: "partial_fourier",
    WaterFatImages: "water_fat",
    FieldMapImages: "field_map",
    FlowImages: "flow",
}
FROM_ARRAYS = (
    "These images come from arrays, so they are labelled transverse, and any doubt is only in that run's log; "
    "do not trust left and right."
)


def save(
    result: Any,
    output: Place | None = None,
    *,
    voxel_mm: Sequence[float] | None = None,
    frame_ms: float = 0.0,
    **places: Place | None,
) -> None:
    """As `Images.save`, also of a result from arrays, which needs ([z,] y, x) `voxel_mm`, and flow its `frame_ms`."""
    (result if isinstance(result, Images) else _labelled(result, voxel_mm, frame_ms)).save(output, **places)


def _labelled(result: Any, voxel_mm: Sequence[float] | None, frame_ms: float) -> Images:
    if (name := APPLICATIONS.get(type(result))) is None:
        raise InputError(f"A {type(result).__name__} cannot be saved; pass what a reconstruction returned.")
    arrays = {role: to_host(array) for role, array in vars(result).items() if array is not None}
    misfit = arrays.pop("misfit").reshape((1, -1) if name == "flow" else (-1, 1))
    grid = min((array.shape for array in arrays.values()), key=len)[name == "flow" :]
    volumes = {
        role: np.moveaxis(array.reshape(-1, misfit.shape[1], *(1, *grid)[-3:]), -1, 2) for role, array in arrays.items()
    }
    (nz, ny, nx), (width, depth, height) = (1, *grid)[-3:], voxel_size(voxel_mm, grid)
    extent, head = Space((nx, nz, ny), (nx * width, nz * depth, ny * height)), np.zeros(1, HEAD)[0]
    numbers, pose = list(range(misfit.shape[1])), Pose(np.zeros(3), np.eye(3)[[0, 2, 1]])
    frames = Frames(np.array(numbers), numbers, [frame_ms * number for number in numbers])
    origin = Origin(extent, pose, head, [(0, echo) for echo in range(len(misfit))], [], frames, "from arrays")
    velocities = [role for role in volumes if role.startswith("velocity")]
    fastest = max((float(np.ceil(abs(volumes[role]).max())) or 1 for role in velocities), default=0)
    physics = Physics(attributes={role: {"FlowVelocity": [f"{fastest:g}"]} for role in velocities})  # sets their scale
    plan = Plan(name, Settings(), installed()[name].options(), physics, [])
    warnings = [FROM_ARRAYS] + ["Voxels of 2 mm are assumed; voxel_mm gives their size."] * (voxel_mm is None)
    notes = {"PhaseCycleWarnings": warnings, "PhaseCycleSettings": ["not recorded"]}
    images = Labeller(extent, [origin], [Slab.of(head, pose)]).images(volumes, misfit, origin, plan, notes)
    shown = space((nx, ny, nz), (nx * width, ny * height, nz * depth))
    encoding = {"encodedSpace": shown, "reconSpace": shown, "encodingLimits": {}, "trajectory": "other"}
    return Images(header_of(experimentalConditions={"H1resonanceFrequency_Hz": 0}, encoding=encoding), images)
