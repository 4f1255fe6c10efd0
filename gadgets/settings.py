"""The one table of settings, behind --set, chain properties, JSON parameters, help and the reference page."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field
from types import SimpleNamespace
from typing import Any

from gadgets import BUILT_IN
from gadgets.applications import faults, installed
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.roles import Role
from recon import spelling
from recon.errors import InputError
from recon.options import Checked, Options, declared, option
from recon.spelling import exact_text, parse_values, show

APPLICATIONS = ("auto", *installed())
DECLARING_ORDER = list(dict.fromkeys([*BUILT_IN, *installed()]))  # where several declare a name, the first describes it
NOT_RECORDED = "scheduler", "given", "options"  # none of these changes an image


@dataclass(frozen=True, kw_only=True)
class Settings(IntakeSettings):
    """What concerns a scan as a whole. The solver's and the models' options belong to each application."""

    application: str = option(
        "auto",
        "`auto` takes the first that fits the scan; the last gives an image of each echo or set.",
        choices=APPLICATIONS,
    )
    series: tuple[str, ...] | None = option(None, "The roles to send or write; by default all.")
    pixel_type: str | None = option(
        None,
        "Pixels sent over a connection; by default `uint16`. Files from `recon` hold `float32`.",
        choices=("uint16", "float32"),
    )
    shading_correction: bool = option(
        False, "Even out the coils' shading in the intensity series. Maps stay as they are."
    )
    radiological_view: bool = option(
        False, "Turn the MRD images that a connection returns, for a console. DICOM and Open Recon's always are."
    )
    gadgetron_dicom_writer: bool = option(False, "Gadgetron's DICOM writer comes next; the `_dicom` chains set this.")
    scheduler: str | None = option(None, "Address of a Dask scheduler that takes the slices and slabs.")
    given: Mapping[str, str] = field(default_factory=dict, compare=False)  # as they were typed
    # Each application's reading of them, or its objection.
    options: dict[str, Options | BaseException] = field(init=False, compare=False, default_factory=dict)

    def __post_init__(self) -> None:
        if fault := faults().get(self.application.lower()):
            raise InputError(f"The application {self.application} is faulty ({fault}); mend or remove its package.")
        super().__post_init__()
        roles = {name: role for one in self.applications for name, role in installed()[one].roles.items()}
        object.__setattr__(self, "series", self.series and _role_names(self.series, roles))
        if unknown := [name for name in self.series or () if name not in roles]:
            raise InputError(f"series cannot hold {unknown[0][:40]!r}; choose among {', '.join(roles)}.")
        object.__setattr__(self, "options", {name: _options_of(name, self.given) for name in DECLARING_ORDER})
        # A bad value is refused before the scan. Under `auto`, a plug-in's objection waits until it is chosen.
        for name in BUILT_IN if self.application in ("auto", *BUILT_IN) else [self.application]:
            self.options_of(name)

    @property
    def applications(self) -> list[str]:
        """Those that a scan may get."""
        return list(installed()) if self.application == "auto" else [self.application]

    def options_of(self, application: str) -> Any:
        if isinstance(options := self.options[application], BaseException):
            raise options
        return options

    def seen_by(self, application: str) -> SimpleNamespace:
        """Every setting as an attribute, with this application's own meaning of those that it declares."""
        values = {name: entry.default for name, entry in TABLE.items()}
        for owner in (*reversed(self.options.values()), self, self.options.get(application)):
            if isinstance(owner, Checked):
                values |= vars(owner)
        return SimpleNamespace(**values)

    def values_with(self, options: Options) -> dict[str, Any]:
        """Those of the scan and of one application's options, as far as they can change an image."""
        return {name: value for name, value in (vars(options) | vars(self)).items() if name not in NOT_RECORDED}

    def changed(self, options: Options) -> list[str]:
        """Those of `values_with` that differ from the defaults, as --set takes them."""
        values = self.values_with(options)
        return [f"{name}={show(value)}" for name, value in values.items() if value != TABLE[name].default]

    @property
    def chosen(self) -> dict[str, str]:
        """Those that were given and differ from the defaults, in one spelling and order."""
        values = vars(self.seen_by(self.application))
        names = [name for name in sorted(self.given) if name not in NOT_RECORDED]
        return {name: exact_text(values[name]) for name in names if values[name] != TABLE[name].default}


def _options_of(application: str, given: Mapping[str, str]) -> Options | BaseException:
    kind = installed()[application].options
    try:
        return kind(**parse_values(declared(kind), given))
    except (Exception, SystemExit) as objection:  # a plug-in's may be anything
        return objection


def _role_names(words: Sequence[str], roles: Mapping[str, Role]) -> tuple[str, ...]:
    """A series may also be given as it is displayed, such as `phasecycle fat fraction`."""
    text = " ".join(words).lower().replace("r2*", "r2star")
    for name, role in sorted(roles.items(), key=lambda entry: -len(entry[1].title)):
        text = re.sub(rf"\b(phasecycle )?{re.escape(role.title.lower())}\b", name, text)
    return tuple(text.split())


def _table() -> dict[str, Field[Any]]:
    owners: list[type] = [installed()[name].options for name in DECLARING_ORDER]
    owners.insert(len(BUILT_IN), Settings)
    table: dict[str, Field[Any]] = {}
    for owner in owners:
        table |= {name: entry for name, entry in declared(owner).items() if name not in (*table, "given", "options")}
    return table


TABLE = _table()


def known_name(name: str) -> str | None:
    return spelling.known_name(name, TABLE)


def canonical_name(name: str) -> str:
    return spelling.canonical_name(name, TABLE)


def parse_settings(*layers: Mapping[str, str]) -> Settings:
    """Later layers override earlier ones. An empty value, or the word `default`, means the default."""
    given = {canonical_name(name): text.strip() for layer in layers for name, text in layer.items()}
    return Settings(**parse_values(declared(Settings), given), given=given)
