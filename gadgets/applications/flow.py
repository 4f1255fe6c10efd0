"""Velocities from several velocity-encoded sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Physics, Scan
from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.protocol.vendors import magnet_axes
from gadgets.mrd.header import Header
from gadgets.mrd.images import Meta, vector_text
from gadgets.mrd.roles import MAGNITUDE, Role
from recon.errors import InputError, ModelMismatchError
from recon.findings import warn
from recon.methods.flow.method import reconstruct_flow
from recon.methods.flow.schemes import ARRAY_AXIS, DIRECTIONS, FlowOptions, Scheme
from recon.options import SignedOptions, option

FLOW_DIR = {1.0: "phase", 2.0: "read"}  # Siemens' codes; any other means through the plane


@dataclass(frozen=True, kw_only=True)
class FlowSettings(FlowOptions, SignedOptions):
    venc_cm_s: tuple[float, ...] | None = option(
        None, "One VENC, or three (read, phase, slice), instead of the header's.", span=(0.01, 2000)
    )
    maxwell_correction: bool = option(True, "Apply the header's Maxwell terms to two-set flow scans.")


def _velocity(series: int, direction: str) -> Role:
    """The scale and the window are in units of the VENC: four times it fits in 12 bits."""
    names: dict[str, Any] = {"gadgetron": "FLOWMAP", "dicom_type": ("FLOW_ENCODED", "VELOCITY")}
    return Role(series, f"velocity {direction}", "cm/s", slope=1 / 512, intercept=-4, window=(-1, 1), **names)


class Flow(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        **{f"velocity_{name}": _velocity(10 + i, name) for i, name in enumerate(DIRECTIONS)},
        "angiogram": Role(13, "angiogram", dicom_type=("FLOW_ENCODED", "ANGIO")),
    }
    options = FlowSettings
    reconstruct: Any = staticmethod(reconstruct_flow)

    def applies(self, scan: Scan) -> bool:
        return scan.sets > 1

    def physics(self, scan: Scan) -> Physics:
        scan.require_several("set")
        venc = _venc(scan)
        scheme, decided = _scheme(scan, venc)
        known = _maxwell_phase(scan.parts, scan.header) if scan.settings.maxwell_correction else None
        summary = (
            f"{scheme.name} encoding, VENC {', '.join(f'{v:g}' for v in venc)} cm/s, precession {scan.precession:+d}"
            + (", Maxwell corrected" if known is not None else "")
        )
        attributes = {
            f"velocity_{name}": _velocity_attributes(venc[i % len(venc)], scan.parts[0].pose.axes[ARRAY_AXIS[i]])
            for i, name in enumerate(DIRECTIONS)
        }
        arguments = {"venc_cm_s": venc, "voxel_mm": scan.voxel_mm, "known_phase": known, "sign": scan.precession}
        return Physics(arguments, summary, attributes, decided | {"precession": scan.precession})


def _venc(scan: Scan) -> tuple[float, ...]:
    if scan.settings.venc_cm_s:
        return tuple(scan.settings.venc_cm_s)
    if recorded := scan.header.parameter("VENC_0"):
        return (recorded,)
    raise ModelMismatchError(
        f"The scan has {scan.sets} sets, which suggests flow, but the header gives no VENC",
        remedy="set venc_cm_s, or application=partial_fourier for an image of each set",
    )


def _scheme(scan: Scan, venc: Sequence[float]) -> tuple[Scheme, dict[str, Any]]:
    """The encoding, and any setting that the header decided for it."""
    settings = scan.options
    if settings.flow_encoding or settings.flow_matrix:
        return Scheme.plan(scan.sets, venc, settings), {}
    decided: dict[str, Any] = {}
    if scan.sets == 2:
        decided["flow_encoding"] = FLOW_DIR.get(scan.header.parameter("Flow_Dir") or 0, "slice")
    try:
        scheme = Scheme.plan(scan.sets, venc, replace(settings, **decided))
    except InputError as error:
        raise error.as_kind(ModelMismatchError) from None
    warn(
        "assumed_flow_encoding",
        f"Headers do not record the flow encoding, so {scheme.name!r} is assumed",
        "flow_encoding overrides it",
    )
    return scheme, decided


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


APPLICATION = Flow()
