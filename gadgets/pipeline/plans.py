"""Which application a scan gets, with the physics that its header and the settings supply."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from gadgets.applications import installed
from gadgets.applications.base import Application, Physics, Scan
from gadgets.mrd.header import UnreadableError
from gadgets.settings import Settings
from recon.errors import ModelMismatchError, warn


@dataclass(frozen=True)
class Plan:
    name: str  # of the application; the name alone travels to a cluster
    settings: Settings
    physics: Physics
    te_ms: list[float]  # by contrast counter, as far as they are known

    @property
    def application(self) -> Application:
        return installed()[self.name]

    def chosen(self, roles: Iterable[str]) -> list[str]:
        """Of the roles that a scan gave, those that `series` asks for. If that leaves none, all: images must come."""
        given = list(roles)
        return [role for role in given if role in (self.settings.series or ())] or given


def candidates(scan: Scan) -> list[str]:
    """The applications to try, in order. Under `auto`, the last one takes any scan."""
    if scan.settings.application != "auto":
        return [scan.settings.application]
    return [name for name, application in installed().items() if application.applies(scan)]


def make_plan(scan: Scan) -> Plan:
    *hopeful, last = candidates(scan)
    mismatches: list[ModelMismatchError] = []
    for name in hopeful:
        try:
            physics = installed()[name].physics(scan)
            break
        except ModelMismatchError as error:  # at the scanner, a refusal would lose the images
            mismatches.append(error)
    else:
        name, physics = last, installed()[last].physics(scan)
    if mismatches:
        warn(f"Each echo or set gets an image of its own, from {name}. {mismatches[0]}")
    return Plan(name, replace(scan.settings, **physics.settings), physics, _label_times(scan))


def _label_times(scan: Scan) -> list[float]:
    try:
        return scan.listed_te_ms
    except UnreadableError as error:
        warn(f"The images carry no echo time. {error}")
        return []
