"""Which application a scan gets, as a method with the physics that its header and the settings supply."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gadgets import BUILT_IN
from gadgets.applications import installed
from gadgets.applications.base import Application, Scan
from gadgets.applications.plug_in import PlugInMethod
from gadgets.intake.arrival.selected import Assembled
from gadgets.mrd.header import Header, UnreadableError
from gadgets.settings import Settings, exact_text
from recon.errors import ModelMismatchError, name_error
from recon.findings import warn
from recon.methods.base import Method
from recon.methods.water_fat.spectrum import surrounds_spin_echo
from recon.options import Options
from recon.problem import HOST_MEMORY_GIB

SOLVES_SHARE = 0.5  # of what the samples leave; the rest holds a slab's own samples, and the whole images


@dataclass(frozen=True)
class Plan:
    name: str  # of the application; the name alone travels to a cluster
    settings: Settings
    method: Method
    te_ms: list[float]  # by contrast counter, as far as they are known

    @property
    def application(self) -> Application:
        return installed()[self.name]

    def resolved_settings(self, device: str) -> dict[str, str]:
        """Those of the scan and of its application, with what the header and the host decided."""
        values = vars(self.method.options) | vars(self.settings)
        values |= {name: value for name, value in vars(self.method.protocol).items() if name in values and value}
        values |= {"application": self.name, "device": device}
        return {name: exact_text(values[name]) for name in sorted(values) if name not in ("scheduler", "given")}

    def chosen(self, roles: Iterable[str]) -> list[str]:
        """Of the roles that a scan gave, those that `series` asks for. If that leaves none, all: images must come."""
        given = list(roles)
        return [role for role in given if role in (self.settings.series or ())] or given


def candidates(header: Header, settings: Settings, parts: Sequence[Assembled]) -> dict[str, Scan]:
    """The applications to try, in order, and the scan as each sees it. Under `auto`, the last one takes any scan."""
    x, z, y = parts[0].space.voxel_mm
    spacing = float(np.median(np.diff([part.pose.height for part in parts]))) if len(parts) > 1 else z
    scans = {}
    for name in settings.applications:
        try:
            scan = Scan(header, settings.seen_by(name), settings.options_of(name), parts, (x, max(spacing, z), y))
            if name == settings.application or installed()[name].applies(scan):
                scans[name] = scan
        except (Exception, SystemExit) as error:
            if name in (*BUILT_IN, settings.application):
                raise
            warn(
                "faulty_application",
                f"The application {name} failed to look at this scan, and is passed over ({name_error(error)})",
            )
    return scans


def make_plan(header: Header, settings: Settings, parts: Sequence[Assembled]) -> Plan:
    scans, mismatches = candidates(header, settings, parts), []
    for name, scan in scans.items():
        try:
            method = _method_of(name, scan)
            break
        except ModelMismatchError as error:  # at the scanner, a refusal would lose the images
            mismatches.append(error)
    else:
        raise mismatches[-1]
    if mismatches:
        why = mismatches[0]
        warn("no_joint_model", f"Each echo or set gets an image of its own, from {name}. {why.cause}", why.remedy)
    method = replace(method, options=_within_limit(method.options, settings, parts))
    return Plan(name, settings, method, _label_times(scan))


def _method_of(name: str, scan: Scan) -> Method:
    application = installed()[name]
    return application.method_for(scan) or PlugInMethod(scan.options, name=name, arguments=application.arguments(scan))


def _within_limit(options: Options, settings: Settings, parts: Sequence[Assembled]) -> Options:
    """A scan was let in because its slabs fit under `memory_limit_gib`, so it must be cut that thin."""
    if not settings.memory_limit_gib or options.working_memory_gib:
        return options
    left_gib = settings.memory_limit_gib - sum(part.kspace.data.nbytes for part in parts) / 2**30
    share_gib = max(SOLVES_SHARE * left_gib, 1e-4)
    return replace(options, working_memory_gib=share_gib) if share_gib < HOST_MEMORY_GIB else options


def _label_times(scan: Scan) -> list[float]:
    try:
        times = scan.listed_te_ms
        if times and surrounds_spin_echo(np.array(times)):  # the header has the time of that echo
            stated = set(scan.header.numbers("sequenceParameters/TE"))
            return [*stated] * len(times) if len(stated) == 1 else times
        return times
    except UnreadableError as error:
        warn("unreadable_echo_times", f"The images carry no echo time. {error.cause}", error.remedy)
        return []
