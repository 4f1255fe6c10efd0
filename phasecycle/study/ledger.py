"""What a batch's folder holds: each scan's name, its raw file, its entries in the manifest, and how it fared."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from gadgets.mrd.atomic import atomic_path
from phasecycle.study.rows import DOUBTED, OK
from phasecycle.study.spreadsheets import write_table
from recon.errors import InputError

WAITING = "waiting"
FINISHED = (OK, DOUBTED)
# A spreadsheet may change the second, so only the first is read.
LEDGER = "batch.json"
STATUS = "status.csv"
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


class Ledger:
    """It keeps the scans of earlier runs, so that their names stay theirs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.entries = dict[str, ScanStatus]()
        try:
            for entry in json.loads((folder / LEDGER).read_bytes())["scans"]:
                if (status := ScanStatus(**entry)).scan != safe_name(status.scan):
                    raise ValueError(status.scan)
                self.entries[status.scan] = status
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{str(folder / LEDGER)!r} is damaged; delete it, and run the batch again.") from None

    def relative(self, file: Path) -> str:
        return os.path.relpath(file.absolute(), self.folder.absolute())

    def save(self) -> None:
        entries = [self.entries[name] for name in sorted(self.entries)]
        with atomic_path(self.folder / LEDGER) as scratch:
            scratch.write_text(json.dumps({"scans": [asdict(entry) for entry in entries]}, indent=1) + "\n")
        own = "status", "message", "assumptions", "file", "input_sha256", "version"
        labels = [name for entry in entries for name in entry.labels]
        facts = [name for entry in entries for name in entry.protocol]
        columns = list(dict.fromkeys(["scan", *labels, *own[:2], *facts, *own[2:]]))
        rows = ({**e.labels, **e.protocol, **vars(e), "assumptions": " ".join(e.assumptions)} for e in entries)
        write_table(self.folder / STATUS, columns, rows)


def safe_name(text: str) -> str:
    """Of one file in the folder, on any system."""
    name = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|\ud800-\udfff]', "_", text).lstrip(". ")
    return name.encode()[-LONGEST_NAME:].decode(errors="ignore").lstrip(". ") or "scan"


def distinct_names(files: Sequence[tuple[Path, str]], taken: set[str]) -> list[str]:
    """For raw files and their groups: the stem, behind as many of its folders as tell equal ones apart."""
    taken = {name.casefold() for name in taken}
    parts = [file.absolute().parent.parts[1:] for file, _ in files]

    def name(index: int, depth: int) -> str:
        file, group = files[index]
        folders = parts[index][::-1][:depth][::-1]
        return safe_name("_".join([*folders, file.name if file.is_dir() else file.stem, *filter(None, [group])]))

    depths = [0] * len(files)
    while True:
        names = [name(index, depth) for index, depth in enumerate(depths)]
        counts = Counter(one.casefold() for one in [*names, *taken])
        # Folders cannot part files that lie in the same one.
        places = Counter((one.casefold(), folder) for one, folder in zip(names, parts, strict=True))
        crowded = [
            index
            for index, one in enumerate(names)
            if counts[one.casefold()] > places[one.casefold(), parts[index]] and depths[index] < len(parts[index])
        ]
        if not crowded:
            break
        for index in crowded:
            depths[index] += 1
    for index, one in enumerate(names):
        numbered = (safe_name(f"{one}_{number}") if number > 1 else one for number in range(1, len(taken) + 2))
        names[index] = next(candidate for candidate in numbered if candidate.casefold() not in taken)
        taken.add(names[index].casefold())
    return names
