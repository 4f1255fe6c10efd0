"""A study's settings, from a file."""

import json
import re
from pathlib import Path

from gadgets.settings import TABLE
from phasecycle.study.spreadsheets import read_text
from recon.errors import InputError
from recon.spelling import canonical_name, exact_text


def read_settings(path: Path) -> dict[str, str]:
    """From a JSON object, or lines of `name = value` or `name: value` as in simple TOML, INI and YAML files."""
    text = read_text(path).strip()
    settings: dict[str, str] = {}
    for name, value in _json_pairs(text, path) if text.startswith("{") else _line_pairs(text, path):
        if settings.setdefault(name := canonical_name(name, TABLE, f" in {path.name!r}"), value) != value:
            raise InputError(f"{path.name!r} sets {name} twice, to different values; keep one.")
    return settings


def _json_pairs(text: str, path: Path) -> list[tuple[str, str]]:
    try:
        return [(name, exact_text(value)) for name, value in json.loads(text, object_pairs_hook=list)]
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name!r} is not valid JSON ({error}); mend it, or write name = value lines.") from None


def _line_pairs(text: str, path: Path) -> list[tuple[str, str]]:
    pairs = []
    for number, line in enumerate(text.splitlines(), 1):
        line = re.sub(r"(^|\s)#.*|^\s*;.*", "", line).strip()
        if pair := re.fullmatch(r"([\w-]+)\s*[=:]\s*(.*)", line):
            pairs.append((pair[1], pair[2].strip("\"'")))
        elif line and not re.fullmatch(r"\[(settings|phasecycle)\]|---", line, re.IGNORECASE):
            raise InputError(f"Line {number} of {path.name!r} is no setting; write name = value, one to a line.")
    return pairs
