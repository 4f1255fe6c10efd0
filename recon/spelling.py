"""How settings are spelt: their names, and their values as text. Python, the commands and clients share this."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import Field
from types import UnionType
from typing import Any, Union, get_args, get_origin

from recon.errors import InputError

SWITCH_WORDS = dict.fromkeys(["on", "true", "yes", "1"], True) | dict.fromkeys(["off", "false", "no", "0"], False)
DEFAULT_WORDS = ("", "default", "auto", "none", "null")
ABSOLUTE_ZERO_C = -273


def known_name(name: str, names: Collection[str]) -> str | None:
    """OpenRecon ids cannot hold underscores, so `vencCmS` names `venc_cm_s` too."""
    plain = re.sub(r"[_-]", "", name.strip()).lower()
    return name if name in names else next((known for known in names if known.replace("_", "") == plain), None)


def canonical_name(name: str, names: Collection[str], where: str = "") -> str:
    """As `known_name`, but an unknown one is refused. `where` ends the cause, as in " for these arrays"."""
    if known := known_name(name, names):
        return known
    cause = f"Unknown setting {name[:60]!r}{where}"
    if nearest := difflib.get_close_matches(name[:60].lower(), names, 1, 0.5):
        raise InputError(f"{cause}; did you mean {nearest[0]}?")
    raise InputError(cause, remedy="`phasecycle settings` lists them", code="unknown_setting")


def parse_values(entries: Mapping[str, Field[Any]], given: Mapping[str, str]) -> dict[str, Any]:
    values = {}
    for name in filter(given.__contains__, entries):
        try:
            if not _means_default(given[name], entries[name]):
                values[name] = _convert(given[name], entries[name].type)
        except (ValueError, KeyError, OverflowError):
            wanted = describe(entries[name]) + _slip(given[name])
            raise InputError(f"{name} cannot be {given[name][:60]!r}; give {wanted}.") from None
    return values


def _slip(text: str) -> str:
    if re.fullmatch(r"-?\d+,\d+", text):
        return ", with a decimal point and not a comma"
    return ", without its unit" if re.fullmatch(r"[-\d.,]*\d ?[a-zA-Z%/]+", text) else ""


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


def numbers(name: str, value: Any) -> tuple[float, ...]:
    """An argument that is one number or several, in an array, a list or a setting's text."""
    try:
        return tuple(_convert(show(value, 17), tuple[float, ...]))
    except ValueError:
        raise InputError(f"{name} cannot be {show(value)[:60]!r}; give numbers, as 1.2,2.4.") from None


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
    unset = default_numbers(entry)
    return _describe_type(entry) + (f" ({unset[0]:g} for the default)" if unset else "")


def _describe_type(entry: Field[Any]) -> str:
    kind = _plain_type(entry.type)
    if entry.metadata.get("choices"):
        return ", ".join(entry.metadata["choices"])
    if kind == tuple[str, ...]:
        return "names, as water,fat"
    if get_origin(kind) in (tuple, list):
        return "rows of numbers, as 0,0,0;1,0,0" if get_origin(get_args(kind)[0]) else "numbers, as 1.2,2.4"
    return {bool: "on, off", int: "a whole number", float: "a number"}.get(kind, "text")


def show(value: Any, digits: int = 10) -> str:
    """A value as the text of a setting. With 17 `digits`, a number reads back exactly."""
    value = value.tolist() if hasattr(value, "tolist") else value  # an array, or one of NumPy's numbers
    if isinstance(value, Iterable) and not isinstance(value, str):
        value = list(value)
        are_rows = bool(value) and not isinstance(value[0], str) and hasattr(value[0], "__len__")
        return (";" if are_rows else ",").join(show(item, digits) for item in value)
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def exact_text(value: Any) -> str:
    """As `show`, with as few digits as still read back exactly."""
    return short if (short := show(value)) == show(value, 15) else show(value, 17)
