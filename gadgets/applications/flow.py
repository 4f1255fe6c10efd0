"""Velocities from several velocity-encoded sets."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Scan
from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.protocol.space import Pose
from gadgets.intake.protocol.velocity_encoding import (
    DIRECTION_OF_CODE,
    played_moments,
    played_products,
    stated_moments,
    stated_vencs,
)
from gadgets.intake.protocol.vendors import magnet_axes
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Meta, vector_text
from gadgets.mrd.roles import MAGNITUDE, Role
from recon.errors import InputError, ModelMismatchError
from recon.findings import doubt, note, warn
from recon.methods.flow.method import Flow
from recon.methods.flow.schemes import ARRAY_AXIS, DIRECTIONS, SCHEMES, FlowOptions, FlowProtocol, Scheme, check_venc
from recon.models.echoes import MHZ_PER_TESLA
from recon.options import option
from recon.spelling import show

FAR_VENC = 1.2  # times the header's; less is a rounding or a calibration
SIDES = ("patient's right", "patient's left"), ("front", "back"), ("feet", "head")  # against and along L, P and S
OBLIQUE = 0.35  # of a direction: 20 degrees, from which a second side is named


@dataclass(frozen=True, kw_only=True)
class FlowSettings(FlowOptions):
    venc_cm_s: tuple[float, ...] | None = option(
        None, "One VENC, or three (read, phase, slice), instead of the header's.", span=(0.01, 2000)
    )
    maxwell_correction: bool = option(
        True, "Remove the Maxwell terms of a sequence, or those in the header of a two-set scan."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.venc_cm_s:
            check_venc(self.venc_cm_s)


def _velocity(series: int, direction: str) -> Role:
    """The scale and the window are in units of the VENC: four times it fits in 12 bits."""
    names: dict[str, Any] = {"gadgetron": "FLOWMAP", "dicom_type": ("FLOW_ENCODED", "VELOCITY")}
    return Role(series, f"velocity {direction}", "cm/s", slope=1 / 512, intercept=-4, window=(-1, 1), **names)


class FlowApplication(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        **{f"velocity_{name}": _velocity(10 + i, name) for i, name in enumerate(DIRECTIONS)},
        "angiogram": Role(13, "angiogram", dicom_type=("FLOW_ENCODED", "ANGIO")),
        "velocity_noise": Role(17, "velocity noise", "cm/s", slope=0.05, window=(0, 20)),
        "velocity_offset": Role(18, "velocity offset", "cm/s", slope=0.002, window=(0, 1)),
        "mean_angiogram": Role(19, "mean angiogram", dicom_type=("FLOW_ENCODED", "ANGIO")),
    }
    options = FlowSettings
    method_type = Flow

    def applies(self, scan: Scan) -> bool:
        return scan.sets > 1 or _counts_encodes_as_echoes(scan)

    def method_for(self, scan: Scan) -> Flow:
        scan.require_several("contrast" if _counts_encodes_as_echoes(scan) else "set")
        if not (venc := scan.venc_cm_s):
            raise ModelMismatchError(
                f"The scan has {len(scan.parts[0].encodes)} sets, which suggests flow, but the header gives no VENC",
                remedy="set venc_cm_s, or application=partial_fourier for an image of each set",
            )
        if scan.settings.venc_cm_s:
            _doubt_typed_venc(venc, scan.header)
        scheme, options = _scheme(scan, venc)
        maxwell = _concomitant_phase(scan) if scan.settings.maxwell_correction else None
        protocol = FlowProtocol(
            voxel_mm=scan.protocol.voxel_mm,
            dwell_us=scan.protocol.dwell_us,
            venc_cm_s=venc,
            scheme=scheme,
            concomitant_phase=maxwell,
        )
        return Flow(replace(options, precession=scan.precession), protocol)

    def array_axes(self, settings: Any, is_named: bool) -> tuple[str, ...]:
        return Flow.kspace_axes if is_named or settings.venc_cm_s else ()

    def image_attributes(self, method: Flow, pose: Pose) -> dict[str, Meta]:
        venc = method.protocol.venc_cm_s
        axes = pose.axes[list(ARRAY_AXIS)]
        covariance = axes.T @ method.protocol.scheme.covariance @ axes
        return {"velocity_noise": {"PhaseCycleCovariance": vector_text(covariance.ravel())}} | {
            f"velocity_{name}": _velocity_attributes(venc[i % len(venc)], pose.axes[ARRAY_AXIS[i]])
            for i, name in enumerate(DIRECTIONS)
        }


def _counts_encodes_as_echoes(scan: Scan) -> bool:
    """Some sequences do. Siemens' headers hold a VENC without flow too, so the user must have asked for it."""
    is_asked = scan.settings.venc_cm_s or scan.settings.application == "flow"
    return bool(is_asked and scan.sets == 1 and scan.echoes > 1 and len(set(scan.listed_te_ms)) <= 1)


def _scheme(scan: Scan, venc: Sequence[float]) -> tuple[Scheme, FlowSettings]:
    """The encoding, and the options with what the header decided of it."""
    settings = scan.options
    sets = len(scan.parts[0].encodes)
    if settings.flow_encoding or settings.flow_matrix:
        _doubt_typed_scheme(settings, scan.header, sets)
        return Scheme.plan(sets, venc, settings), settings
    if moments := for_label(lambda: stated_moments(scan.header, sets)):
        name = next((name for name, rows in SCHEMES.items() if np.array_equal(rows, moments)), None)
        settings = replace(settings, flow_encoding=name, flow_matrix=None if name else moments)
    elif sets == 2:
        direction = DIRECTION_OF_CODE.get(scan.header.parameter("Flow_Dir") or 0, 2)
        settings = replace(settings, flow_encoding=DIRECTIONS[direction])
    try:
        scheme = Scheme.plan(sets, venc, settings)
    except InputError as error:
        raise error.as_kind(ModelMismatchError) from None
    if moments:
        note("stated_flow_encoding", "the directions of the encodes are the header's")
    else:
        warn(
            "assumed_flow_encoding",
            f"The header does not record the flow encoding, so {scheme.name!r} is assumed",
            "flow_encoding overrides it",
        )
    return scheme, settings if settings.flow_matrix else replace(settings, flow_encoding=scheme.name)


def _doubt_typed_venc(typed: Sequence[float], header: Header) -> None:
    """A slip, such as m/s for cm/s, scales every velocity and fits the samples perfectly."""
    if not (stated := for_label(lambda: stated_vencs(header))):
        return
    misses = abs(np.log(np.divide(typed, stated)))
    # A header with one VENC may know only that of the first encode.
    if (misses.max() if len(stated) > 1 else misses.min()) > math.log(FAR_VENC):
        doubt(
            "venc_differs",
            f"venc_cm_s is {show(typed)} but the header's VENC is {show(stated)} cm/s, and velocities scale with it",
            "leave venc_cm_s out, unless the header is wrong",
        )


def _doubt_typed_scheme(settings: FlowSettings, header: Header, sets: int) -> None:
    if not (played_moments(header).any() and (played := stated_moments(header, sets))):
        return
    typed = np.array(settings.flow_matrix or SCHEMES[settings.flow_encoding or ""], float)
    if typed.shape == (sets, 3) and not np.allclose(typed - typed[0], np.subtract(played, played[0]), atol=0.05):
        doubt(
            "flow_encoding_differs",
            "the flow encoding that is set is not the one that the sequence's gradients play",
            "leave flow_encoding and flow_matrix out",
        )


def _velocity_attributes(venc: float, direction: np.ndarray) -> Meta:
    axes = [axis for axis in np.argsort(-abs(direction)) if abs(direction[axis]) > OBLIQUE]
    way = " and ".join(SIDES[axis][int(direction[axis] > 0)] for axis in axes)
    comment = f"towards the {way} is positive, along LPS ({', '.join(f'{c:.3f}' for c in direction + 0.0)})"
    return {"FlowVelocity": [f"{venc:g}"], "PhaseCycleDirection": vector_text(direction), "ImageComments": [comment]}


def _concomitant_phase(scan: Scan) -> np.ndarray | None:
    """(set, x, z, y). From a sequence's gradients if there is one, and else from the header's coefficients."""
    sets = len(scan.parts[0].encodes)
    field_t = scan.settings.field_strength_t or for_label(lambda: scan.header.field_t)
    if len(played_moments(scan.header)) != sets:
        return _maxwell_phase(scan.parts, scan.header)
    if not field_t:
        warn("maxwell_terms_unused", "The sequence's Maxwell terms are not removed", "set field_strength_t")
        return None
    # The field is symmetric about the bore, which runs along the patient's S.
    axes = scan.parts[0].pose.axes[list(ARRAY_AXIS)]
    g = (axes.T @ played_products(scan.header, sets) @ axes).transpose(1, 2, 0)[..., None, None, None].astype("f4")
    x, y, z = np.concatenate([part.pose.coordinates(part.space) for part in scan.parts], axis=2) / 1e3
    squares = (g[0, 0] + g[1, 1]) * z * z + g[2, 2] * (x * x + y * y) / 4 - g[0, 2] * x * z - g[1, 2] * y * z
    note("maxwell_corrected", "the sequence's Maxwell terms are removed")
    return np.asarray(scan.precession * np.pi * squares / (1e6 * MHZ_PER_TESLA * field_t), "f4")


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
    note("maxwell_corrected", "the header's Maxwell terms are removed")
    return np.stack([0 * turns, -2 * np.pi * turns]).astype("f4")


APPLICATION = FlowApplication()
