"""Which reconstruction a scan gets, with the physics that its header and the settings supply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from gadgets.intake.assembly import Assembled
from gadgets.intake.sequence import check_gradient_echoes
from gadgets.intake.vendors import magnet_axes, vendor_of
from gadgets.mrd.header import Header, UnreadableError, for_label
from gadgets.settings import Settings
from recon.applications.flow.schemes import DIRECTIONS, Scheme
from recon.applications.water_fat.spectrum import Echoes
from recon.errors import ImplausibleError, InputError, ModelMismatchError, warn


@dataclass(frozen=True)
class Plan:
    application: str
    settings: Settings
    arguments: dict[str, Any] = field(default_factory=dict)
    summary: str = ""  # what was assumed; it goes into the log and the image comments
    venc_cm_s: dict[str, float] = field(default_factory=dict)  # by role
    te_ms: list[float] = field(default_factory=list)  # by contrast counter, as far as they are known

    def reconstruction(self) -> Callable[..., Any]:
        """A function of (measurements, backend=...)."""
        from recon.applications import partial_fourier
        from recon.applications.flow import reconstruction as flow
        from recon.applications.water_fat import reconstruction as water_fat

        modules = {"flow": flow, "partial_fourier": partial_fourier, "water_fat": water_fat}
        return partial(
            getattr(modules[self.application], f"reconstruct_{self.application}"),
            options=self.settings,
            **self.arguments,
        )


def choose_application(encodes: Sequence[tuple[int, int]], settings: Settings) -> str:
    sets, echoes = (len(set(counters)) for counters in zip(*encodes, strict=True))
    if settings.application != "auto":
        return settings.application
    return "flow" if sets > 1 else "water_fat" if echoes > 1 else "partial_fourier"


def make_plan(parts: Sequence[Assembled], header: Header, settings: Settings, voxel_mm: Sequence[float]) -> Plan:
    application = choose_application(parts[0].encodes, settings)
    if application != "partial_fourier":
        try:
            return _plan_jointly(application, parts, header, settings, voxel_mm)
        except ModelMismatchError as error:
            if settings.application != "auto":
                raise
            # At the scanner, a refusal would lose the images.
            warn(f"Each echo or set gets an image of its own. {error}")
    try:
        return Plan("partial_fourier", settings, te_ms=echo_times(header, settings))
    except UnreadableError as error:
        warn(f"The images carry no echo time. {error}")
        return Plan("partial_fourier", settings)


def _plan_jointly(
    application: str, parts: Sequence[Assembled], header: Header, settings: Settings, voxel_mm: Sequence[float]
) -> Plan:
    first = parts[0]
    sets, echoes = (sorted(set(counters)) for counters in zip(*first.encodes, strict=True))
    if len(sets) > 1 and len(echoes) > 1:
        raise ModelMismatchError(
            f"The scan has {len(sets)} sets and {len(echoes)} echoes, which no joint model covers; "
            "application=partial_fourier gives an image of each."
        )
    counter, seen = ("set", sets) if application == "flow" else ("contrast", echoes)
    if len(seen) < 2:
        raise InputError(
            f"{application} needs several values of the {counter} counter and the scan has one; "
            "label them, or set application=auto."
        )
    if len(seen) < header.count(counter):
        warn(
            f"The header declares {header.count(counter)} values of the {counter} counter, but only {len(seen)} "
            "arrived."
        )
    settings = replace(settings, precession=settings.precession or vendor_of(header).precession)
    if application == "flow":
        return _plan_flow(parts, header, settings, voxel_mm)
    return _plan_water_fat(first, header, settings, voxel_mm)


def echo_times(header: Header, settings: Settings) -> list[float]:
    return list(settings.te_ms or [te for te in header.numbers("sequenceParameters/TE") if te > 0])


def _plan_water_fat(part: Assembled, header: Header, settings: Settings, voxel_mm: Sequence[float]) -> Plan:
    te_ms, counters = echo_times(header, settings), [contrast for _, contrast in part.encodes]
    if not settings.te_ms and len(te_ms) > max(counters) and len(te_ms) > len(counters):
        te_ms = [te_ms[contrast] for contrast in counters]
    if not settings.te_ms:
        check_gradient_echoes(part, header, te_ms)
    if len(te_ms) != len(counters):
        raise (InputError if settings.te_ms else ModelMismatchError)(
            f"The scan has {len(counters)} echoes but {len(te_ms)} echo times; set te_ms to one time per echo, "
            "or application=partial_fourier for the echo images."
        )
    field_t = settings.field_strength_t or header.field_t
    if field_t is None:
        raise ModelMismatchError("The header gives no field strength or resonance frequency; set field_strength_t.")
    try:
        Echoes.plan(np.array(te_ms), field_t, settings)
    except ImplausibleError as error:
        raise (error if settings.te_ms else ModelMismatchError(str(error))) from None
    bipolar = len(set(part.reversed_encodes)) > 1
    summary = (
        f"TE {', '.join(f'{te:.4g}' for te in te_ms)} ms at {field_t:.4g} T, precession {settings.precession:+d}, "
        f"{'bipolar' if bipolar else 'monopolar'}"
    )
    arguments = {
        "te_ms": te_ms,
        "field_t": field_t,
        "voxel_mm": voxel_mm,
        "reversed_echoes": part.reversed_encodes if bipolar else None,
    }
    return Plan("water_fat", settings, arguments, summary, te_ms=echo_times(header, settings))


def _plan_flow(parts: Sequence[Assembled], header: Header, settings: Settings, voxel_mm: Sequence[float]) -> Plan:
    sets, venc = len(parts[0].encodes), settings.venc_cm_s
    if venc is None and (recorded := header.parameter("VENC_0")):
        venc = (recorded,)
    if venc is None:
        raise ModelMismatchError(
            f"The scan has {sets} sets, which suggests flow, but the header gives no VENC; set venc_cm_s, "
            "or application=partial_fourier for an image of each set."
        )
    assumed = not (settings.flow_encoding or settings.flow_matrix)
    if assumed and sets == 2:
        settings = replace(
            settings, flow_encoding={1.0: "phase", 2.0: "read"}.get(header.parameter("Flow_Dir") or 0, "slice")
        )
    try:
        scheme = Scheme.plan(sets, venc, settings)
    except InputError as error:
        raise (ModelMismatchError(str(error)) if assumed else error) from None
    if assumed:
        warn(f"Headers do not record the flow encoding, so {scheme.name!r} is assumed; flow_encoding overrides it.")
    by_role = {f"velocity_{name}": venc[i % len(venc)] for i, name in enumerate(DIRECTIONS)}
    summary = (
        f"{scheme.name} encoding, VENC {', '.join(f'{v:g}' for v in venc)} cm/s, precession {settings.precession:+d}"
    )
    known = _maxwell_phase(parts, header) if settings.maxwell_correction else None
    arguments = {"venc_cm_s": venc, "voxel_mm": voxel_mm, "known_phase": known, "sign": settings.precession}
    summary += ", Maxwell corrected" if known is not None else ""
    return Plan("flow", settings, arguments, summary, by_role, for_label(lambda: echo_times(header, settings)) or [])


def _maxwell_phase(parts: Sequence[Assembled], header: Header) -> np.ndarray | None:
    """The (set, x, z, y) concomitant phase, with the meaning that Gadgetron gives the first four coefficients."""
    c = [header.parameter(f"MaxwellCoefficient_{i}") or 0.0 for i in range(16)]
    if not any(c):
        return None
    to_magnet = magnet_axes(header.text("measurementInformation/patientPosition"))
    if len(parts[0].encodes) != 2 or to_magnet is None:
        reason = "without the patient's position" if to_magnet is None else "for more than two sets"
        warn(
            f"The header's Maxwell terms have no known meaning {reason}, so only background_correction can remove them."
        )
        return None
    patient = np.concatenate([part.pose.coordinates(part.space) for part in parts], axis=2)
    x, y, z = np.tensordot(to_magnet / 1e3, patient, 1)
    turns = c[0] * z * z + c[1] * (x * x + y * y) + c[2] * x * z + c[3] * y * z
    if not abs(turns).max() < 100:
        raise InputError("The header's Maxwell coefficients are implausible; set maxwell_correction=off.")
    return np.stack([0 * turns, -2 * np.pi * turns]).astype("f4")
