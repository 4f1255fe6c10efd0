"""Label what the functions on arrays return, so that it can be saved as a scan's images are."""

from collections.abc import Sequence

import numpy as np

from gadgets.applications import installed
from gadgets.intake.arrival.gating import Frames
from gadgets.intake.arrival.selected import Origin
from gadgets.intake.protocol.space import Pose, Space
from gadgets.mrd.compose import header_of, space
from gadgets.mrd.images import finding_attributes
from gadgets.mrd.provenance import Provenance
from gadgets.mrd.readouts import HEAD
from gadgets.pipeline.labels import Labeller
from gadgets.pipeline.numbering import Position
from gadgets.pipeline.plans import Plan
from gadgets.pipeline.windows import windows_of
from gadgets.settings import Settings
from gadgets.version import VERSION
from phasecycle.export.images import Images, Place
from recon.arrays import voxel_size
from recon.backends import each_array, to_host
from recon.errors import InputError
from recon.findings import Finding
from recon.models.echoes import MHZ_PER_TESLA
from recon.protocol import Protocol
from recon.result import Result

FROM_ARRAYS = Finding(
    "assumption",
    "assumed_orientation",
    "These images come from arrays, so they are labelled transverse",
    "do not trust left and right",
)
ASSUMED_VOXELS = Finding("assumption", "assumed_geometry", "Voxels of 2 mm are assumed", "voxel_mm gives their size")


def save(
    result: Images | Result,
    output: Place | None = None,
    *,
    voxel_mm: Sequence[float] | None = None,
    frame_ms: float = 0.0,
    **places: Place | None,
) -> None:
    """Write a reconstruction in any of the formats of `phasecycle recon`, with its physics, settings and findings.

    Args:
        result: From `reconstruct`, `load`, or one of phasecycle's methods on arrays.
        output: The MRD file, which `load` reads.
        voxel_mm: For a result from arrays: along ([z,] y, x). By default those that it was made with, or else 2 mm.
        frame_ms: For flow from arrays: the time from one frame to the next. 0 means unknown.
        **places: `dicom`, `nifti` and `vtk` take a folder, and `report` and `png` a file.

    Raises:
        InputError: The result is of another kind, `voxel_mm` does not fit it, or a place cannot be written.
    """
    (result if isinstance(result, Images) else _labelled(result, voxel_mm, frame_ms)).save(output, **places)


def _labelled(result: Result, voxel_mm: Sequence[float] | None, frame_ms: float) -> Images:
    if not isinstance(result, Result):
        raise InputError(f"A {type(result).__name__} cannot be saved; pass what a reconstruction returned.")
    name = next((name for name, one in installed().items() if one.method_type is type(result.method)), None)
    if name is None:
        raise InputError("Only phasecycle's own methods have series to save as; write result.maps with numpy.savez.")
    volumes = each_array(to_host, result.solved)
    misfit = to_host(result.misfits)[..., 0]
    nx, nz, ny = next(iter(volumes.values())).shape[2:]
    sizes = voxel_size(voxel_mm, (nz, ny, nx)[result.is_slice :]) or result.protocol.voxel_mm
    width, depth, height = Protocol(voxel_mm=sizes).solver_voxel_mm
    extent = Space((nx, nz, ny), (nx * width, nz * depth, ny * height))
    head = np.zeros(1, HEAD)[0]
    numbers = list(range(misfit.shape[1]))
    pose = Pose(np.zeros(3), np.eye(3)[[0, 2, 1]])
    frames = Frames(np.array(numbers), numbers, [frame_ms * number for number in numbers])
    te_ms = list(result.protocol.te_ms)
    origin = Origin(extent, pose, head, [(0, echo) for echo in range(len(te_ms) or 1)], [], frames, "from arrays", 0.0)
    findings = [*result.findings, FROM_ARRAYS] + ([ASSUMED_VOXELS] if sizes is None else [])
    plan = Plan(name, Settings(), result.method, te_ms)
    record = Provenance(VERSION, settings=plan.resolved_settings(result.device))
    notes = finding_attributes(findings) | {"PhaseCycleDevice": [result.device], "PhaseCycleProvenance": [str(record)]}
    windows = windows_of(volumes, plan.application.roles)
    images = Labeller(extent, [origin], [Position.of(head, pose)]).images(volumes, misfit, origin, plan, notes, windows)
    shown = space((nx, ny, nz), (nx * width, ny * height, nz * depth))
    encoding = {"encodedSpace": shown, "reconSpace": shown, "encodingLimits": {}, "trajectory": "other"}
    field_t = getattr(result.protocol, "field_strength_t", 0)
    system = {"systemFieldStrength_T": field_t} if field_t else None
    conditions = {"H1resonanceFrequency_Hz": round(1e6 * MHZ_PER_TESLA * field_t)}
    return Images(
        header_of(acquisitionSystemInformation=system, experimentalConditions=conditions, encoding=encoding), images
    )
