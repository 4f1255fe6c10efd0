"""The one table of settings, behind --set, chain properties, JSON parameters, help and the reference page."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import Field, dataclass, fields, make_dataclass
from types import UnionType
from typing import TYPE_CHECKING, Any, get_args, get_origin

from gadgets.applications import installed
from gadgets.intake.settings import IntakeSettings
from recon.errors import InputError
from recon.options import SWITCH_WORDS, Options, option

APPLICATIONS = ("auto", *installed())
DEFAULT_WORDS = ("", "default", "auto", "none", "null")
ABSOLUTE_ZERO_C = -273


def _table_of_applications() -> type:
    """All their options as one class. Applications that declare the same setting share it."""
    tables = dict.fromkeys(application.options for application in installed().values())
    distinct = [
        table for table in tables if not any(issubclass(other, table) for other in tables if other is not table)
    ]
    return make_dataclass("ApplicationSettings", [], bases=tuple(distinct), frozen=True, kw_only=True)


if TYPE_CHECKING:
    ApplicationSettings = Options
else:
    ApplicationSettings = _table_of_applications()


@dataclass(frozen=True, kw_only=True)
class Settings(IntakeSettings, ApplicationSettings):
    """Those of the solver, of every installed application, of the intake, and of what becomes of the images."""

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
    memory_limit_gib: float | None = option(
        None, "Refuse scans that need more; by default 80 % of the machine.", span=(1e-4, 1e5)
    )
    scheduler: str | None = option(None, "Address of a Dask scheduler that takes the slices and slabs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.series is None:
            return
        object.__setattr__(self, "series", tuple(name.lower() for name in self.series))
        names = [self.application] if self.application != "auto" else list(installed())
        roles = dict.fromkeys(role for name in names for role in installed()[name].roles)
        if unknown := [name for name in self.series if name not in roles]:
            raise InputError(f"series cannot hold {unknown[0][:40]!r}; choose among {', '.join(roles)}.")

    def changed(self) -> list[str]:
        """The settings that differ from their defaults, as --set takes them."""
        values = {
            entry.name: getattr(self, entry.name)
            for entry in fields(self)
            if getattr(self, entry.name) != entry.default
        }
        return [f"{name}={show(value)}" for name, value in values.items() if name != "scheduler"]


TABLE: dict[str, Field[Any]] = {entry.name: entry for entry in fields(Settings)}


def known_name(name: str) -> str | None:
    """OpenRecon ids cannot hold underscores, so `vencCmS` names `venc_cm_s` too."""
    plain = re.sub(r"[_-]", "", name.strip()).lower()
    return next((known for known in TABLE if known.replace("_", "") == plain), None)


def canonical_name(name: str) -> str:
    if known := known_name(name):
        return known
    nearest = difflib.get_close_matches(name[:60].lower(), TABLE, 1, 0.5)
    remedy = f"did you mean {nearest[0]}?" if nearest else "`phasecycle settings` lists them."
    raise InputError(f"Unknown setting {name[:60]!r}; {remedy}")


def parse_settings(*layers: Mapping[str, str]) -> Settings:
    """Later layers override earlier ones. An empty value, or the word `default`, means the default."""
    texts = {canonical_name(name): text.strip() for layer in layers for name, text in layer.items()}
    values = {}
    for name, text in texts.items():
        try:
            if not _means_default(text, TABLE[name]):
                values[name] = _convert(text, TABLE[name].type)
        except (ValueError, KeyError, OverflowError):
            raise InputError(f"{name} cannot be {text[:60]!r}; give {describe(TABLE[name])}.") from None
    return Settings(**values)


def default_numbers(entry: Field[Any]) -> list[float]:
    """The numbers that mean "default" for an optional one, since OpenRecon's numeric fields cannot be empty."""
    if entry.default is not None or not entry.metadata.get("span"):
        return []
    low, high = entry.metadata["span"]
    special = {
        "precession": [0],
        "te_ms": [0, -1],
        "fat_peaks_ppm": [0],
        "fat_amplitudes": [0, -1],
        "flow_matrix": [0, -1],
    }
    unused = special.get(entry.name) or [number for number in (0, -1) if not low <= number <= high]
    return list(unused or [ABSOLUTE_ZERO_C])


def _means_default(text: str, entry: Field[Any]) -> bool:
    if text.lower() in DEFAULT_WORDS[: None if entry.default is None else 2] or text == "[]":
        return True
    try:
        return float(text) in default_numbers(entry)
    except ValueError:
        return False


def _plain_type(kind: Any) -> Any:
    return get_args(kind)[0] if isinstance(kind, UnionType) else kind


def _convert(text: str, kind: Any) -> Any:
    kind = _plain_type(kind)
    if get_origin(kind) is tuple:
        item = get_args(kind)[0]
        return tuple(_convert(part, item) for part in (_rows if get_origin(item) is tuple else _entries)(text))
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
    if get_origin(kind) is tuple:
        return "rows of numbers, as 0,0,0;1,0,0" if get_origin(get_args(kind)[0]) else "numbers, as 1.2,2.4"
    return {bool: "on, off", int: "a whole number", float: "a number", str: "text"}[kind]


def show(value: Any) -> str:
    if isinstance(value, tuple):
        return (";" if isinstance(value[0], tuple) else ",").join(map(show, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
