"""The applications on this host: phasecycle's own, and those that other packages declare as entry points."""

import re
from functools import cache
from importlib import import_module
from importlib.metadata import entry_points

from gadgets import BUILT_IN, ENTRY_POINTS
from gadgets.applications.base import Application
from gadgets.mrd.roles import SERIES_PER_STACK, Role
from recon.errors import name_error
from recon.findings import log
from recon.options import Options, declared


@cache
def _load() -> tuple[dict[str, Application], dict[str, str]]:
    working: dict[str, Application] = {}
    faulty: dict[str, str] = {}
    for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
        try:
            _check(entry.name, application := entry.load()())
            working[entry.name] = application
        except (Exception, SystemExit) as error:  # one broken package must not stop the other scans
            log.warning("The application %s is not used (%s).", entry.name, fault := name_error(error))
            faulty |= {} if entry.name in ("auto", *BUILT_IN) else {entry.name: fault}
    return working | {name: import_module(f"{__name__}.{name}").APPLICATION for name in BUILT_IN}, faulty


def installed() -> dict[str, Application]:
    """By name, in the order in which `auto` tries them: a site's own come first."""
    return _load()[0]


def faults() -> dict[str, str]:
    """Why each of the others cannot be used."""
    return _load()[1]


def _check(name: str, application: Application) -> None:
    if not isinstance(application, Application) or not issubclass(application.options, Options):
        raise TypeError("it must derive from phasecycle.Application, and its options from phasecycle.Options")
    if name in ("auto", *BUILT_IN) or not all(re.fullmatch(r"[a-z][a-z0-9_]*", n) for n in (name, *application.roles)):
        raise ValueError("its name must be new, and it and its roles' names must be lower-case identifiers")
    application.options()  # each needs a default
    declared(application.options)
    series = [role.series for role in application.roles.values()]
    if len(set(series)) < len(series) or not all(0 < number < SERIES_PER_STACK for number in series):
        raise ValueError(f"each role needs a series number of its own, from 1 to {SERIES_PER_STACK - 1}")


def role_of(application: str, name: str) -> Role | None:
    """The role that an image's attributes name, if this host knows it."""
    owners = [installed()[application]] if application in installed() else installed().values()
    return next((owner.roles[name] for owner in owners if name in owner.roles), None)
