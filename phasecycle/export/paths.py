"""Refuse before the work is done what would fail, or destroy something, after it."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from gadgets.mrd.atomic import cannot_write
from gadgets.mrd.pipes import is_live_output
from recon.errors import InputError


def check_outputs(
    inputs: Iterable[Path | None], files: Iterable[Path | None], folders: Iterable[Path | None] = ()
) -> None:
    taken = [path for path in inputs if path]
    for path in filter(None, files):
        if any(path.samefile(it) if path.exists() and it.exists() else path.resolve() == it.resolve() for it in taken):
            raise InputError(f"{str(path)!r} would overwrite the input or another output; choose another name.")
        if is_live_output(path) or path.is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot write {str(path)!r}; name a file in a folder that exists.")
        _check_writable(path.parent)
        taken.append(path)
    for folder in filter(None, folders):
        _check_writable(folder)


def not_ours(path: Path) -> InputError:
    return InputError(f"{str(path)!r} holds raw data or other work, and is not replaced; move it, or write elsewhere.")


def _check_writable(folder: Path) -> None:
    """Makes it, if need be. Only a trial tells, what with network shares and access lists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise cannot_write(folder, error) from None
