"""A batch's folder: one batch holds it, and nothing in it is lost."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from gadgets.mrd.atomic import cannot_write, scratch_stem
from phasecycle.export.image_files import is_image_file
from phasecycle.export.paths import check_outputs, not_ours
from phasecycle.study.ledger import LOCK, SHEET, Ledger
from recon.errors import InputError, reading

SHEET_TITLE = "<title>phasecycle study</title>"


@contextmanager
def held(folder: Path) -> Iterator[Ledger]:
    """The system frees the lock when the process ends, however it does."""
    check_outputs([], [], [folder])
    lock = FileLock(folder / LOCK, timeout=0, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another batch is writing to {str(folder)!r}; run this one when it has ended.") from None
    except OSError as error:
        raise cannot_write(folder / LOCK, error) from None
    try:
        yield Ledger(folder)
    finally:
        lock.release()


def check_only_ours(ledger: Ledger, names: Iterable[str], inputs: set[Path]) -> None:
    """Of the files that the batch will write. What has taken the place of an earlier scan's images is set aside."""
    for path in ledger.own_files:
        if path.resolve() in inputs:
            raise not_ours(path)
    if (sheet := ledger.folder / SHEET).exists():
        with reading(sheet), sheet.open(errors="replace") as page:
            if SHEET_TITLE not in page.read(2000):
                raise not_ours(sheet)
    for name in names:
        path = ledger.images_of(name)
        if path.resolve() in inputs or (path.exists() and name not in ledger.entries and not is_image_file(path)):
            raise not_ours(path)


def set_aside(path: Path, subfolder: str, kind: str = "") -> None:
    """Under a name that is free."""
    if path.exists():
        (aside := path.parent / subfolder).mkdir(exist_ok=True)
        names = (aside / f"{path.stem}{kind}{f'.{number}' if number > 1 else ''}.h5" for number in count(1))
        path.rename(next(name for name in names if not name.exists()))


def remove_scratch(ledger: Ledger) -> None:
    """What a batch has left that was killed, or is being interrupted."""
    ours = [*map(ledger.images_of, ledger.entries), *ledger.own_files]
    stems = set(map(scratch_stem, ours))
    for path in ledger.folder.glob(".*"):
        if (parts := re.fullmatch(r"(.*)\.[0-9a-f]{8}\.part\.\w+", path.name)) and parts[1] in stems:
            path.unlink(missing_ok=True)
