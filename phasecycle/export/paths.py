"""Refuse before the work is done what would fail, or destroy something, after it."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from gadgets.mrd.atomic import cannot_write
from recon.errors import InputError


def check_outputs(
    inputs: Iterable[Path | None], files: Iterable[Path | None], folders: Iterable[Path | None] = ()
) -> None:

    taken = [path for path in inputs if path]
    for path in filter(None, files):
        if any(path.samefile(it) if path.exists() and it.exists() else path.resolve() == it.resolve() for it in taken):
            raise InputError(f"{str(path)!r} would overwrite the input or another output; choose another name.")
        if (path.exists() and not path.is_file()) or not path.parent.is_dir():
            raise InputError(f"Cannot write {str(path)!r}; name a file in a folder that exists.")
        _check_writable(path.parent)
        taken.append(path)
    for folder in filter(None, folders):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {str(folder)!r} ({error.strerror}); choose another.") from None
        _check_writable(folder)


def _check_writable(folder: Path) -> None:
    """Only a trial tells, what with network shares and access lists."""

    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise cannot_write(folder, error) from None
