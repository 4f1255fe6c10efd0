"""An export never replaces another scan's files."""

import mmap
import re
from collections.abc import Iterable
from pathlib import Path

from gadgets.mrd.provenance import KEY, Provenance, parse_provenance
from phasecycle.readers.echo_images.folders import is_nifti, sidecar_of
from recon.errors import InputError

LONGEST_RECORD = 100_000  # bytes; ours have about two thousand


def record_in(path: Path) -> Provenance | None:
    """Of a file that holds it as plain text, or of a NIfTI file's sidecar."""
    if is_nifti(path):
        path = sidecar_of(path) or path
    if not (path.is_file() and path.stat().st_size):
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = next((found.start() for found in re.finditer(rb'\{\s*"%b"' % KEY.encode(), content)), len(content))
        return parse_provenance(content[start : start + LONGEST_RECORD].decode(errors="replace"))


def check_replaceable(paths: Iterable[Path], record: Provenance | None) -> None:
    """Those that exist must have come from the same input as the images of this `record`."""
    for path in paths:
        if path.exists() and _source(record_in(path)) != _source(record):
            raise InputError(
                f"{path.name!r} in {path.parent.name!r} is of another scan, and is not replaced; "
                "give each scan its own folder, or delete the old files."
            )


def _source(record: Provenance | None) -> tuple[str, str] | None:
    return (record.input_sha256, record.group) if record else None
