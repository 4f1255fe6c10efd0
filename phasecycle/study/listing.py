"""The scans that are to have rows, and whether their images still stand for what the study says."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from phasecycle.export.image_files import first_record, read_header, read_images
from phasecycle.scans.inputs import Input
from phasecycle.study.ledger import FINISHED, Ledger, ScanStatus, stamp_of
from phasecycle.study.manifest import read_manifest
from phasecycle.study.rows import FAILED, OUTDATED
from recon.errors import InputError
from recon.findings import collect_findings, warn


@dataclass(frozen=True)
class Listed:
    name: str
    read: Callable[[], tuple[Header, Iterable[Image]]] | None  # None if there are no images that stand for it
    labels: Mapping[str, str] = field(default_factory=dict)
    status: str = FAILED  # without images
    failure: str = ""
    path: Path | None = None
    is_named_by_file: bool = False  # and not by a batch or the caller


def list_scans(paths: Iterable[Path]) -> list[Listed]:
    """Of image files and folders. Where all that a batch finished is asked for, the scans that it lost come too."""
    folders: dict[Path, set[Path]] = {}
    for path in paths:
        for file in _images_in(path) if path.is_dir() else [path]:
            folders.setdefault(file.parent, set()).add(file)
    scans: dict[str, Listed] = {}
    for folder, files in folders.items():
        ledger = Ledger(folder)
        rows = _rows_now(ledger)
        if all(ledger.images_of(name) in files for name, entry in ledger.entries.items() if entry.status in FINISHED):
            files |= set(map(ledger.images_of, ledger.entries))
        for file in files:
            if file.stem in scans:
                raise InputError(f"Two of the files are named {file.stem!r}; rename one, or measure them apart.")
            entry = ledger.entries.get(file.stem)
            loose = Listed(file.stem, partial(_read, file), path=file, is_named_by_file=True)
            scans[file.stem] = _of_a_batch(file, entry, ledger, rows) if entry else loose
    return [scans[name] for name in sorted(scans)]


def files_behind(scans: Iterable[Listed]) -> list[Path | None]:
    """Those that no table may replace."""
    images = [scan.path for scan in scans if scan.path]
    folders = {path.parent for path in images}
    return [*images, *(file for folder in folders for file in Ledger(folder).own_files)]


def _images_in(folder: Path) -> list[Path]:
    ledger = Ledger(folder)
    if not (files := list(map(ledger.images_of, ledger.entries)) or sorted(folder.glob("[!.]*.h5"))):
        raise InputError(f"The folder {str(folder)!r} holds no MRD images; give the one that batch or recon wrote.")
    return files


def _read(path: Path) -> tuple[Header, Iterable[Image]]:
    return read_header(path), read_images(path)


def _rows_now(ledger: Ledger) -> set[str] | None:
    """The checksums of the manifest's rows. None if the study has been passed on without it."""
    if not (ledger.manifest and os.path.exists(ledger.manifest)):
        return None
    with collect_findings():
        rows = {one.row_sha256 for one in read_manifest(ledger.manifest)}
    if count := len(rows - {entry.row_sha256 for entry in ledger.entries.values()}):
        warn("table", f"The batch has not made {count} of the manifest's rows", "run it again")
    return rows


def _of_a_batch(file: Path, entry: ScanStatus, ledger: Ledger, rows: set[str] | None) -> Listed:
    unread = partial(Listed, entry.scan, None, entry.labels, path=file)
    if entry.status == FAILED:
        return unread(FAILED, entry.message)
    if entry.status not in FINISHED:
        return unread(OUTDATED, "the batch was interrupted; run it again")
    if rows is not None and entry.row_sha256 and entry.row_sha256 not in rows:
        return unread(OUTDATED, "its row in the manifest has changed or gone; run the batch again")
    try:
        if not entry.is_input_of(first_record(file)):
            return unread(OUTDATED, "the images are of another input; run the batch again")
    except InputError as error:
        return unread(FAILED, str(error))
    if _has_changed(ledger.absolute(entry.file), entry):
        return unread(OUTDATED, "its raw data has changed; run the batch again")
    return Listed(entry.scan, partial(_read, file), entry.labels, path=file)


def _has_changed(raw: Path, entry: ScanStatus) -> bool:
    """Raw data that is archived, or closed to this user, has not."""
    if not os.access(raw, os.R_OK) or stamp_of(raw) == entry.stamp:
        return False
    return Input(raw).provenance().input_sha256 != entry.input_sha256
