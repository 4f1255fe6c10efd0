"""The record of how images were made. Every output carries it as the same JSON, and none of it names a patient."""

import json
import re
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import Any

KEY = "phasecycle_version"  # the first, by which the record is found in a file of any form


@dataclass(frozen=True)
class Provenance:
    """How a scan's images were made.

    Attributes:
        version: That of phasecycle.
        sha256: The checksum of each file that was read: the `input`, and any `noise`, `trajectory`, `sequence` and
            `.hdr`. A folder of images has one for all.
            For a scan that came over a connection, that of its `samples`. Empty for the functions on arrays.
        readouts: For such a scan, how many readouts had come, and are in that checksum. Else 0.
        group: The HDF5 group or the measurement of a `.dat` file, if one was asked for.
        chosen: The settings that were given and differ from the defaults, as `--set` takes them.
        settings: All of the application's, with what the header decided. An empty one was left to the samples.
        is_edited: Whether Python changed the k-space, or gave coil maps or priors, none of which is recorded.
        adopted: The settings that the samples showed to be right, in place of a default or the header's.
    """

    version: str
    sha256: dict[str, str] = field(default_factory=dict)
    readouts: int = 0
    group: str = ""
    chosen: dict[str, str] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    is_edited: bool = False
    adopted: dict[str, str] = field(default_factory=dict)

    @property
    def input_sha256(self) -> str:
        """The checksum of the raw file, or of the samples of a stream."""
        return self.sha256.get("input") or self.sha256.get("samples", "")

    def as_dict(self) -> dict[str, Any]:
        """As the outputs hold it."""
        entries = {name: copy(value) for name, value in vars(self).items()}
        return {KEY: entries.pop("version"), **entries}

    def __str__(self) -> str:
        """JSON that is safe in XML and HTML, also inside a comment."""
        return _escaped(json.dumps(self.as_dict(), separators=(",", ":")))


@lru_cache(16)  # each of a scan's images carries it
def _escaped(text: str) -> str:
    return re.sub(r"[<>&]|(?<=-)-", lambda found: f"\\u{ord(found[0]):04x}", text)


@lru_cache(16)
def parse_provenance(text: str) -> Provenance | None:
    """From text that begins with a record. None if it does not, or the record is damaged."""
    try:
        entries = json.JSONDecoder().raw_decode(text)[0]
        known = {entry.name: entries[entry.name] for entry in fields(Provenance)[1:] if entry.name in entries}
        record = Provenance(entries[KEY], **known)
        tables = record.sha256 | record.chosen | record.settings | record.adopted
        texts = [record.version, record.group, *tables.values()]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    return record if isinstance(record.readouts, int) and all(isinstance(text, str) for text in texts) else None


def fullest(records: Iterable[Provenance | None]) -> Provenance | None:
    """Of one scan's images. Online, the last slice has seen the most readouts."""
    return max(filter(None, records), key=lambda record: record.readouts, default=None)
