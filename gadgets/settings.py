"""The one table of settings, behind --set, chain properties, JSON parameters, help and the reference page."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import Field, dataclass, fields
from types import UnionType
from typing import Any, get_args, get_origin

from recon.chemistry.spectrum import WaterFatOptions
from recon.errors import InputError
from recon.options import option
from recon.velocity.schemes import FlowOptions

APPLICATIONS = ("auto", "partial_fourier", "water_fat", "flow")
_TRUTH = {"on": True, "true": True, "yes": True, "1": True, "off": False, "false": False, "no": False, "0": False}


@dataclass(frozen=True, kw_only=True)
class Settings(WaterFatOptions, FlowOptions):
    """Settings that concern the scan and its header."""

    application: str = option(
        "auto",
        "`auto` means flow for several sets, water/fat for several echoes, else partial Fourier.",
        choices=APPLICATIONS,
    )
    te_ms: tuple[float, ...] | None = option(None, "One echo time per echo, instead of the header's.", span=(0, 1e4))
    field_strength_t: float | None = option(None, "The field, instead of the header's.", span=(0.01, 25))
    venc_cm_s: tuple[float, ...] | None = option(
        None, "One VENC, or three (read, phase, slice), instead of the header's.", span=(0.01, 2000)
    )
    maxwell_correction: bool = option(True, "Apply the header's Maxwell terms to two-set flow scans.")
    cardiac_frames: int | None = option(
        None,
        "Bin by physiology time stamp into this many frames; 0 uses the phase counter. By default `RetroGatedImages`.",
        span=(0, 1000),
    )  # fmt: skip
    readout_polarity: str = option(
        "flags",
        "Which lines to flip: the flagged ones, none, or every second echo.",
        choices=("flags", "monopolar", "bipolar"),
    )
    mirror: bool | None = option(None, "Mirror every encoded axis; by default only for Siemens.")
    encoded_matrix: tuple[int, ...] | None = option(None, "x, y, z, instead of the header's.", span=(1, 65535))
    encoded_fov_mm: tuple[float, ...] | None = option(None, "x, y, z, instead of the header's.", span=(0.001, 1e5))
    recon_matrix: tuple[int, ...] | None = option(None, "x, y, z, instead of the header's.", span=(1, 65535))
    recon_fov_mm: tuple[float, ...] | None = option(None, "x, y, z, instead of the header's.", span=(0.001, 1e5))
    center_line: int | None = option(None, "The line counter at the centre of k-space.", span=(0, 65535))
    center_partition: int | None = option(None, "The partition counter at the centre of k-space.", span=(0, 65535))
    reference_lines: str = option(
        "auto", "Whether calibration-only lines are also imaging data (`embedded`); `auto` follows the header.",
        choices=("auto", "embedded", "separate"),
    )  # fmt: skip
    average_duplicates: bool = option(False, "Treat readouts with equal counters as averages.")
    wait_for_end: bool = option(False, "Ignore end flags, and reconstruct only when the stream ends.")
    pixel_type: str | None = option(
        None,
        "Pixels sent over a connection; by default `uint16`. Files from `recon` hold `float32`.",
        choices=("uint16", "float32"),
    )
    memory_limit_gib: float | None = option(
        None, "Refuse scans that need more; by default 80 % of the machine.", span=(1e-4, 1e5)
    )
    scheduler: str | None = option(None, "Address of a Dask scheduler that takes the slices and slabs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("encoded_matrix", "encoded_fov_mm", "recon_matrix", "recon_fov_mm"):
            if len(getattr(self, name) or "xyz") != 3:
                raise InputError(f"{name} needs three numbers; give x,y,z.")

    def changed(self) -> list[str]:
        """The settings that differ from their defaults, as --set takes them."""
        values = {
            entry.name: getattr(self, entry.name)
            for entry in fields(self)
            if getattr(self, entry.name) != entry.default
        }
        return [f"{name}={show(value)}" for name, value in values.items() if name != "scheduler"]


TABLE: dict[str, Field[Any]] = {entry.name: entry for entry in fields(Settings)}


def canonical_name(name: str) -> str:
    """OpenRecon ids cannot hold underscores, so `vencCmS` names `venc_cm_s` too."""
    plain = re.sub(r"[_-]", "", name.strip()).lower()
    for known in TABLE:
        if known.replace("_", "") == plain:
            return known
    nearest = difflib.get_close_matches(name[:60].lower(), TABLE, 1, 0.5)
    remedy = f"did you mean {nearest[0]}?" if nearest else "`phasecycle settings` lists them."
    raise InputError(f"Unknown setting {name[:60]!r}; {remedy}")


def parse_settings(*layers: Mapping[str, str]) -> Settings:
    """Later layers override earlier ones. An empty value means the default."""
    texts = {canonical_name(name): text.strip() for layer in layers for name, text in layer.items()}
    values = {}
    for name, text in texts.items():
        try:
            if text:
                values[name] = _convert(text, TABLE[name].type)
        except (ValueError, KeyError, OverflowError):
            raise InputError(f"{name} cannot be {text[:60]!r}; give {describe(TABLE[name])}.") from None
    return Settings(**values)


def _plain_type(kind: Any) -> Any:
    return get_args(kind)[0] if isinstance(kind, UnionType) else kind


def _convert(text: str, kind: Any) -> Any:
    kind = _plain_type(kind)
    if get_origin(kind) is tuple:
        item = get_args(kind)[0]
        parts = text.split(";") if get_origin(item) is tuple else re.split(r"\s*,\s*|\s+", text.strip(" []()"))
        return tuple(_convert(part, item) for part in parts)
    if kind is bool:
        return _TRUTH[text.lower()]
    if kind is int and float(text) != int(float(text)):
        raise ValueError(text)
    return int(float(text)) if kind is int else kind(text)


def describe(entry: Field[Any]) -> str:
    """What a setting takes."""
    kind = _plain_type(entry.type)
    if entry.metadata["choices"]:
        return ", ".join(entry.metadata["choices"])
    if get_origin(kind) is tuple:
        return "rows of numbers, as 0,0,0;1,0,0" if get_origin(get_args(kind)[0]) else "numbers, with commas"
    return {bool: "on, off", int: "a whole number", float: "a number", str: "text"}[kind]


def show(value: Any) -> str:
    if isinstance(value, tuple):
        return (";" if isinstance(value[0], tuple) else ",").join(map(show, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
