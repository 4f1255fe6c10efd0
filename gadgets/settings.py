"""The one table of settings, behind --set, chain properties, JSON parameters, help and the reference page."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import Field, dataclass, field
from types import SimpleNamespace
from typing import Any

from gadgets import BUILT_IN
from gadgets.applications import faults, installed
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.roles import Role
from recon import spelling
from recon.errors import InputError
from recon.options import Options, choice, declared, option
from recon.spelling import parse_values, show

APPLICATIONS = ("auto", *installed())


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
    gadgetron_dicom_writer: bool = option(False, "Gadgetron's DICOM writer comes next; the `_dicom` chains set this.")
    scheduler: str | None = option(None, "Address of a Dask scheduler that takes the slices and slabs.")
    given: Mapping[str, str] = field(default_factory=dict, compare=False)  # as text, for each application to read

    def __post_init__(self) -> None:
        if fault := faults().get(self.application.lower()):
            raise InputError(f"The application {self.application} is faulty ({fault}); mend or remove its package.")
        super().__post_init__()
        roles = {name: role for one in self.applications for name, role in installed()[one].roles.items()}
        object.__setattr__(self, "series", self.series and _role_names(self.series, roles))
        if unknown := [name for name in self.series or () if name not in roles]:
            raise InputError(f"series cannot hold {unknown[0][:40]!r}; choose among {', '.join(roles)}.")

    @property
    def applications(self) -> list[str]:
        """Those that a scan may get."""
        return list(installed()) if self.application == "auto" else [self.application]

    def options_of(self, application: str) -> Any:
        options = installed()[application].options
        return options(**parse_values(declared(options), self.given))

    def seen_by(self, application: str) -> SimpleNamespace:
        """Every setting as an attribute, with this application's own meaning of those that it declares."""
        values = {name: entry.default for name, entry in TABLE.items()}
        for name in self.given:
            with suppress(InputError):  # another application's own reading of it
                values |= parse_values({name: TABLE[name]}, self.given)
        return SimpleNamespace(**values | vars(self) | vars(self.options_of(application)))

    def changed(self, options: Options) -> list[str]:
        """What differs from the defaults, here and in an application's options, as --set takes it."""
        values = {
            name: value for name, value in (vars(options) | vars(self)).items() if name not in ("scheduler", "given")
        }
        return [f"{name}={show(value)}" for name, value in values.items() if value != TABLE[name].default]


def _role_names(words: Sequence[str], roles: Mapping[str, Role]) -> tuple[str, ...]:
    """A series may also be given as it is displayed, such as `phasecycle fat fraction`."""
    text = " ".join(words).lower().replace("r2*", "r2star")
    for name, role in sorted(roles.items(), key=lambda entry: -len(entry[1].title)):
        text = re.sub(rf"\b(phasecycle )?{re.escape(role.title.lower())}\b", name, text)
    return tuple(text.split())


def chosen_among(given: Mapping[str, str]) -> dict[str, str]:
    """Those that can change an image, in one spelling and order, and without any that only repeat their default."""
    chosen = {}
    for name, text in sorted({canonical_name(name): text.strip() for name, text in given.items()}.items()):
        entry = TABLE[name]
        try:
            value = parse_values({name: entry}, {name: text}).get(name, entry.default)
            value = (
                choice(name, value, words) if value is not None and (words := entry.metadata.get("choices")) else value
            )
        except InputError:  # another application's own reading of it
            value = text
        if value != entry.default and name != "scheduler":
            chosen[name] = exact_text(value)
    return chosen


def exact_text(value: Any) -> str:
    """As short as still reads back exactly."""
    return short if (short := show(value)) == show(value, 15) else show(value, 17)


def _table() -> dict[str, Field[Any]]:
    """Where several declare a name, the first describes it: the solver, a built-in application, or the scan."""
    others = [name for name in installed() if name not in BUILT_IN]
    owners: list[type] = [
        Options,
        *(installed()[name].options for name in BUILT_IN),
        Settings,
        *(installed()[name].options for name in others),
    ]
    table: dict[str, Field[Any]] = {}
    for owner in owners:
        table |= {name: entry for name, entry in declared(owner).items() if name not in table and name != "given"}
    return table


TABLE = _table()


def known_name(name: str) -> str | None:
    return spelling.known_name(name, TABLE)


def canonical_name(name: str) -> str:
    return spelling.canonical_name(name, TABLE)


def parse_settings(*layers: Mapping[str, str]) -> Settings:
    """Later layers override earlier ones. An empty value, or the word `default`, means the default."""
    given = {canonical_name(name): text.strip() for layer in layers for name, text in layer.items()}
    settings = Settings(**parse_values(declared(Settings), given), given=given)
    # A bad value is refused before the scan. Under `auto`, a plug-in's objection waits until it is chosen.
    for name in BUILT_IN if settings.application in ("auto", *BUILT_IN) else [settings.application]:
        settings.options_of(name)
    return settings
