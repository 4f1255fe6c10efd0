"""Which application a scan gets, as a method with the physics that its header and the settings supply."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gadgets import BUILT_IN, PLAIN_IMAGES
from gadgets.applications import installed
from gadgets.applications.base import Application, Scan
from gadgets.applications.plug_in import PlugInMethod
from gadgets.intake.arrival.selected import Assembled
from gadgets.mrd.header import Header, UnreadableError
from gadgets.mrd.limits import check_memory
from gadgets.settings import Settings
from recon.errors import InputError, ModelMismatchError, name_error
from recon.findings import doubt, warn
from recon.methods.base import Method
from recon.methods.water_fat.spectrum import surrounds_spin_echo
from recon.problem import usual_working_bytes
from recon.spelling import exact_text


@dataclass(frozen=True)
class Plan:
    name: str  # of the application
    settings: Settings
    method: Method
    te_ms: list[float]  # by contrast counter, as far as they are known
    nbytes: float = 0.0  # that its solve takes at most

    @property
    def application(self) -> Application:
        return installed()[self.name]

    def resolved_settings(self, device: str) -> dict[str, str]:
        """Those of the scan and of its application, with what the header and the host decided."""
        values = self.settings.values_with(self.method.options)
        values |= {name: value for name, value in vars(self.method.protocol).items() if name in values and value}
        values |= {"application": self.name, "device": device}
        return {name: exact_text(values[name]) for name in sorted(values)}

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
    scans = candidates(header, settings, parts)
    mismatches = []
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
    method, nbytes = _within_limit(method, settings.memory_limit, parts)
    return Plan(name, settings, method, _label_times(scan), nbytes)


def make_any_plan(header: Header, settings: Settings, parts: Sequence[Assembled]) -> Plan:
    """For a console, where a refusal would lose the scan: an image of each echo or set is better than none."""
    try:
        return make_plan(header, settings, parts)
    except InputError as error:
        if error.code == "memory_limit" or settings.application == PLAIN_IMAGES:
            raise
        doubt("unsuitable_settings", f"there are no maps, as the settings do not suit the scan. {error.cause}")
        return make_plan(header, replace(settings, application=PLAIN_IMAGES, series=None), parts)


def _method_of(name: str, scan: Scan) -> Method:
    application = installed()[name]
    method = application.method_for(scan) or PlugInMethod(
        scan.options, name=name, arguments=application.arguments(scan)
    )
    return method.with_open_choices(scan.options, scan.parts[0].kspace)


def _within_limit(method: Method, limit: float, parts: Sequence[Assembled]) -> tuple[Method, float]:
    """The method with slabs so thin that it fits, and the bytes that it then takes. If none are, it is refused."""
    needs = method.memory_needs([part.kspace for part in parts])
    check_memory(min(needs.total(needs.thinnest), needs.total(1)), limit)
    wanted = (method.options.working_memory_gib or 0) * 2**30 or usual_working_bytes(needs.samples)
    if (share := needs.share_within(limit)) < min(wanted / needs.solve, 1):
        options = replace(method.options, working_memory_gib=max(share * needs.solve / 2**30, 1e-4))
        method = replace(method, options=options)
    return method, needs.total(min(share, wanted / needs.solve))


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
