"""The one table of settings, behind --set, chain properties, JSON parameters, help and the reference page."""

import difflib
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import Field, dataclass, field
from types import SimpleNamespace, UnionType
from typing import Any, Union, get_args, get_origin

from gadgets import BUILT_IN
from gadgets.applications import faults, installed
from gadgets.intake.settings import IntakeSettings
from recon.errors import InputError
from recon.options import SWITCH_WORDS, Options, declared, option

APPLICATIONS = ("auto", *installed())
DEFAULT_WORDS = ("", "default", "auto", "none", "null")
ABSOLUTE_ZERO_C = -273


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
        object.__setattr__(self, "series", self.series and tuple(name.lower() for name in self.series))
        roles = dict.fromkeys(role for name in self.applications for role in installed()[name].roles)
        if unknown := [name for name in self.series or () if name not in roles]:
            raise InputError(f"series cannot hold {unknown[0][:40]!r}; choose among {', '.join(roles)}.")

    @property
    def applications(self) -> list[str]:
        """Those that a scan may get."""
        return list(installed()) if self.application == "auto" else [self.application]

    def options_of(self, application: str) -> Any:
        options = installed()[application].options
        return options(**_values(declared(options), self.given))

    def seen_by(self, application: str) -> SimpleNamespace:
        """Every setting as an attribute, with this application's own meaning of those that it declares."""
        values = {name: entry.default for name, entry in TABLE.items()}
        for name in self.given:
            with suppress(InputError):  # another application's own reading of it
                values |= _values({name: TABLE[name]}, self.given)
        return SimpleNamespace(**values | vars(self) | vars(self.options_of(application)))

    def changed(self, options: Options) -> list[str]:
        """What differs from the defaults, here and in an application's options, as --set takes it."""
        values = {
            name: value for name, value in (vars(options) | vars(self)).items() if name not in ("scheduler", "given")
        }
        return [f"{name}={show(value)}" for name, value in values.items() if value != TABLE[name].default]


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
    """OpenRecon ids cannot hold underscores, so `vencCmS` names `venc_cm_s` too."""
    plain = re.sub(r"[_-]", "", name.strip()).lower()
    return next((known for known in TABLE if known.replace("_", "") == plain), None)


def canonical_name(name: str) -> str:
    if known := known_name(name):
        return known
    if nearest := difflib.get_close_matches(name[:60].lower(), TABLE, 1, 0.5):
        raise InputError(f"Unknown setting {name[:60]!r}; did you mean {nearest[0]}?")
    raise InputError(
        f"Unknown setting {name[:60]!r}", remedy="`phasecycle settings` lists them", code="unknown_setting"
    )


def parse_settings(*layers: Mapping[str, str]) -> Settings:
    """Later layers override earlier ones. An empty value, or the word `default`, means the default."""
    given = {canonical_name(name): text.strip() for layer in layers for name, text in layer.items()}
    settings = Settings(**_values(declared(Settings), given), given=given)
    # A bad value is refused before the scan. Under `auto`, a plug-in's objection waits until it is chosen.
    for name in BUILT_IN if settings.application in ("auto", *BUILT_IN) else [settings.application]:
        settings.options_of(name)
    return settings


def _values(entries: Mapping[str, Field[Any]], given: Mapping[str, str]) -> dict[str, Any]:
    values = {}
    for name in filter(given.__contains__, entries):
        try:
            if not _means_default(given[name], entries[name]):
                values[name] = _convert(given[name], entries[name].type)
        except (ValueError, KeyError, OverflowError):
            raise InputError(f"{name} cannot be {given[name][:60]!r}; give {describe(entries[name])}.") from None
    return values


def default_numbers(entry: Field[Any]) -> list[float]:
    """The numbers that mean "default" for an optional one, since OpenRecon's numeric fields cannot be empty."""
    if entry.default is not None or not entry.metadata.get("span"):
        return []
    low, high = entry.metadata["span"]
    unused = entry.metadata["unset"] or [number for number in (0, -1) if not low <= number <= high]
    return list(unused or [ABSOLUTE_ZERO_C])


def _means_default(text: str, entry: Field[Any]) -> bool:
    if text.lower() in DEFAULT_WORDS[: None if entry.default is None else 2] or text == "[]":
        return True
    try:
        return float(text) in default_numbers(entry)
    except ValueError:
        return False


def _plain_type(kind: Any) -> Any:
    return get_args(kind)[0] if get_origin(kind) in (UnionType, Union) else kind


def _convert(text: str, kind: Any) -> Any:
    kind = _plain_type(kind)
    if (sequence := get_origin(kind)) in (tuple, list):
        item = get_args(kind)[0]
        return sequence(_convert(part, item) for part in (_rows if get_origin(item) else _entries)(text))
    if kind is bool:
        return SWITCH_WORDS[text.lower()]
    if kind is int and float(text) != int(float(text)):
        raise ValueError(text)
    return int(float(text)) if kind is int else kind(text)


def _rows(text: str) -> list[str]:
    """Of 0,0;1,0 or [[0, 0], [1, 0]]."""
    return re.split(r";|[\])]\s*,?\s*[\[(]", text)


def _entries(text: str) -> list[str]:
    text = re.sub(r"[\"']", "", text).strip(" \t\r\n[]()")
    if re.search(r"\d,\d", text) and re.search(r"\d(\s+|,\s+)[-\d]", text) and "." not in text:
        raise ValueError(text)  # as in 1,2 2,4: decimal commas
    return re.split(r"\s*,\s*|\s+", text)


def describe(entry: Field[Any]) -> str:
    """What a setting takes."""
    numbers = default_numbers(entry)
    return _describe_type(entry) + (f" ({numbers[0]:g} for the default)" if numbers else "")


def _describe_type(entry: Field[Any]) -> str:
    kind = _plain_type(entry.type)
    if entry.metadata.get("choices"):
        return ", ".join(entry.metadata["choices"])
    if kind == tuple[str, ...]:
        return "names, as water,fat"
    if get_origin(kind) in (tuple, list):
        return "rows of numbers, as 0,0,0;1,0,0" if get_origin(get_args(kind)[0]) else "numbers, as 1.2,2.4"
    return {bool: "on, off", int: "a whole number", float: "a number"}.get(kind, "text")


def show(value: Any) -> str:
    if isinstance(value, tuple | list):
        return (";" if value and isinstance(value[0], tuple | list) else ",").join(map(show, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
