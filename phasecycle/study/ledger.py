"""What a batch's folder holds: each scan's name, its raw file, its entries in the manifest, and how it fared."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.provenance import Provenance
from phasecycle.readers.sources import files_of
from phasecycle.study.rows import DOUBTED, OK
from phasecycle.study.spreadsheets import beside_our_columns, is_free_for_a_table, write_table
from recon.errors import InputError

WAITING = "waiting"
FINISHED = (OK, DOUBTED)
# A spreadsheet may change the second, so only the first is read.
LEDGER = "batch.json"
STATUS = "status.csv"
SHEET = "sheet.html"
LOCK = "batch.lock"
FAILED_FOLDER = "failed"
SET_ASIDE = "set_aside"
LONGEST_NAME = 120  # bytes, which leaves a scratch file's name under the limit of 255


@dataclass(frozen=True, kw_only=True)
class ScanStatus:
    """How one scan of a batch fared.

    Attributes:
        scan: Its name. Its images are in `<scan>.h5`.
        labels: Its entries in the manifest, such as its subject, visit and site.
        status: `ok`, `doubted` or `failed`; `waiting` if the batch was interrupted before it.
        message: The doubt, or why it failed.
        assumptions: What had to be assumed.
        protocol: The application and the scan's main parameters, as text.
        file: The raw file, relative to the batch's folder.
        group: The measurement in that file, if the manifest names one.
        input_sha256: The raw file's checksum.
        version: Of the phasecycle that made the images.
        row_sha256: The checksum of its row in the manifest.
        stamp: The size of the raw data and the time of its last change, which spare `measure` the checksum.
        names_patient: Whether `file` holds the header's name or ID. `status.csv` then leaves it out.
    """

    scan: str
    labels: Mapping[str, str] = field(default_factory=dict)
    status: str = WAITING
    message: str = ""
    assumptions: Sequence[str] = ()
    protocol: Mapping[str, str] = field(default_factory=dict)
    file: str = ""
    group: str = ""
    input_sha256: str = ""
    version: str = ""
    row_sha256: str = ""
    stamp: Sequence[int] = ()
    names_patient: bool = False

    def is_input_of(self, record: Provenance | None) -> bool:
        return record is not None and (record.input_sha256, record.group) == (self.input_sha256, self.group)


class Ledger:
    """It keeps the scans of earlier runs, so that their names stay theirs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.entries = dict[str, ScanStatus]()
        self.manifest: Path | None = None  # the last that was given
        try:
            content = json.loads((folder / LEDGER).read_bytes())
            self.manifest = self.absolute(content["manifest"]) if content.get("manifest") else None
            for entry in content["scans"]:
                if (status := ScanStatus(**entry)).scan != safe_name(status.scan):
                    raise ValueError(status.scan)
                self.entries[status.scan] = status
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{str(folder / LEDGER)!r} is damaged, or not ours; move it away, and run the batch again."
            ) from None

    def relative(self, file: Path) -> str:
        return os.path.relpath(file.absolute(), self.folder.absolute())

    def absolute(self, file: str) -> Path:
        return Path(os.path.abspath(self.folder / file))

    @property
    def own_files(self) -> list[Path]:
        return [self.folder / LEDGER, status_in(self.folder), self.folder / SHEET]

    def images_of(self, name: str) -> Path:
        return self.folder / f"{name}.h5"

    def save(self) -> None:
        entries = [self.entries[name] for name in sorted(self.entries)]
        content = {"manifest": self.manifest and self.relative(self.manifest), "scans": list(map(vars, entries))}
        with atomic_path(self.folder / LEDGER) as scratch:
            scratch.write_text(json.dumps(content, indent=1) + "\n")
        facts = dict.fromkeys(name for entry in entries for name in entry.protocol)
        own = ["status", "message", *facts, "assumptions", "file", "input_sha256", "version"]
        labels = [beside_our_columns(entry.labels, own) for entry in entries]
        rows = (
            {**vars(entry), **entry.protocol, **cells}
            | {"assumptions": " ".join(entry.assumptions), "file": "" if entry.names_patient else entry.file}
            for entry, cells in zip(entries, labels, strict=True)
        )
        columns = dict.fromkeys(name for cells in labels for name in cells)
        write_table(status_in(self.folder), ["scan", *columns, *own], rows)


def status_in(folder: Path) -> Path:
    """`status.csv`, unless somebody's own table has that name."""
    names = ((folder / STATUS).with_suffix(f".{number}.csv" if number > 1 else ".csv") for number in count(1))
    return next(filter(is_free_for_a_table, names))


def stamp_of(file: Path) -> list[int]:
    states = [path.stat() for path in files_of(file) if path.is_file()]
    return [sum(state.st_size for state in states), max((state.st_mtime_ns for state in states), default=0)]


def safe_name(text: str) -> str:
    """Of one file in the folder, on any system."""
    name = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|\ud800-\udfff]', "_", text).lstrip(". ")
    return name.encode()[-LONGEST_NAME:].decode(errors="ignore").lstrip(". ") or "scan"
