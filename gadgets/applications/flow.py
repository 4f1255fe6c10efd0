"""Velocities from several velocity-encoded sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Scan
from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.protocol.space import Pose
from gadgets.intake.protocol.vendors import magnet_axes
from gadgets.mrd.header import Header
from gadgets.mrd.images import Meta, vector_text
from gadgets.mrd.roles import MAGNITUDE, Role
from recon.errors import InputError, ModelMismatchError
from recon.findings import warn
from recon.methods.flow.method import Flow
from recon.methods.flow.schemes import ARRAY_AXIS, DIRECTIONS, FlowOptions, FlowProtocol, Scheme
from recon.options import option

FLOW_DIR = {1.0: "phase", 2.0: "read"}  # Siemens' codes; any other means through the plane


@dataclass(frozen=True, kw_only=True)
class FlowSettings(FlowOptions):
    venc_cm_s: tuple[float, ...] | None = option(
        None, "One VENC, or three (read, phase, slice), instead of the header's.", span=(0.01, 2000)
    )
    maxwell_correction: bool = option(True, "Apply the header's Maxwell terms to two-set flow scans.")


def _velocity(series: int, direction: str) -> Role:
    """The scale and the window are in units of the VENC: four times it fits in 12 bits."""
    names: dict[str, Any] = {"gadgetron": "FLOWMAP", "dicom_type": ("FLOW_ENCODED", "VELOCITY")}
    return Role(series, f"velocity {direction}", "cm/s", slope=1 / 512, intercept=-4, window=(-1, 1), **names)


class FlowApplication(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        **{f"velocity_{name}": _velocity(10 + i, name) for i, name in enumerate(DIRECTIONS)},
        "angiogram": Role(13, "angiogram", dicom_type=("FLOW_ENCODED", "ANGIO")),
    }
    options = FlowSettings
    method_type = Flow

    def applies(self, scan: Scan) -> bool:
        return scan.sets > 1

    def method_for(self, scan: Scan) -> Flow:
        scan.require_several("set")
        if not (venc := scan.venc_cm_s):
            raise ModelMismatchError(
                f"The scan has {scan.sets} sets, which suggests flow, but the header gives no VENC",
                remedy="set venc_cm_s, or application=partial_fourier for an image of each set",
            )
        scheme, options = _scheme(scan, venc)
        maxwell = _maxwell_phase(scan.parts, scan.header) if scan.settings.maxwell_correction else None
        protocol = FlowProtocol(
            voxel_mm=scan.protocol.voxel_mm, venc_cm_s=venc, scheme=scheme, concomitant_phase=maxwell
        )
        return Flow(replace(options, precession=scan.precession), protocol)

    def array_axes(self, settings: Any, is_named: bool) -> tuple[str, ...]:
        return Flow.kspace_axes if is_named or settings.venc_cm_s else ()

    def image_attributes(self, method: Flow, pose: Pose) -> dict[str, Meta]:
        venc = method.protocol.venc_cm_s
        return {
            f"velocity_{name}": _velocity_attributes(venc[i % len(venc)], pose.axes[ARRAY_AXIS[i]])
            for i, name in enumerate(DIRECTIONS)
        }


def _scheme(scan: Scan, venc: Sequence[float]) -> tuple[Scheme, FlowSettings]:
    """The encoding, and the options with what the header decided of it."""
    settings = scan.options
    if settings.flow_encoding or settings.flow_matrix:
        return Scheme.plan(scan.sets, venc, settings), settings
    if scan.sets == 2:
        settings = replace(settings, flow_encoding=FLOW_DIR.get(scan.header.parameter("Flow_Dir") or 0, "slice"))
    try:
        scheme = Scheme.plan(scan.sets, venc, settings)
    except InputError as error:
        raise error.as_kind(ModelMismatchError) from None
    warn(
        "assumed_flow_encoding",
        f"Headers do not record the flow encoding, so {scheme.name!r} is assumed",
        "flow_encoding overrides it",
    )
    return scheme, settings


def _velocity_attributes(venc: float, direction: np.ndarray) -> Meta:
    comment = f"positive along LPS ({', '.join(f'{c:.3f}' for c in direction + 0.0)})"
    return {"FlowVelocity": [f"{venc:g}"], "PhaseCycleDirection": vector_text(direction), "ImageComments": [comment]}


def _maxwell_phase(parts: Sequence[Assembled], header: Header) -> np.ndarray | None:
    """The (set, x, z, y) concomitant phase, with the meaning that Gadgetron gives the first four coefficients."""
    c = [header.parameter(f"MaxwellCoefficient_{i}") or 0.0 for i in range(16)]
    if not any(c):
        return None
    to_magnet = magnet_axes(header.text("measurementInformation/patientPosition"))
    if len(parts[0].encodes) != 2 or to_magnet is None:
        reason = "without the patient's position" if to_magnet is None else "for more than two sets"
        warn(
            "maxwell_terms_unused",
            f"The header's Maxwell terms have no known meaning {reason}, so only background_correction can remove them",
        )
        return None
    patient = np.concatenate([part.pose.coordinates(part.space) for part in parts], axis=2)
    x, y, z = np.tensordot(to_magnet / 1e3, patient, 1)
    turns = c[0] * z * z + c[1] * (x * x + y * y) + c[2] * x * z + c[3] * y * z
    if not abs(turns).max() < 100:
        raise InputError("The header's Maxwell coefficients are implausible; set maxwell_correction=off.")
    return np.stack([0 * turns, -2 * np.pi * turns]).astype("f4")


APPLICATION = FlowApplication()
