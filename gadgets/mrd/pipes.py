"""Standard input and output, FIFOs and devices: what is read once, and never replaced."""

import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

STANDARD = Path("-")
STDIN = 0
STDOUT = 1


def is_pipe(path: object) -> bool:
    if not isinstance(path, Path):
        return False
    return path == STANDARD or (os.path.exists(path) and not (path.is_file() or path.is_dir()))


def is_standard_output(path: Path) -> bool:
    """Also a link to it, such as /dev/stdout, whatever the shell has put behind that."""
    with suppress(OSError):
        return path == STANDARD or (path.is_symlink() and os.path.samestat(path.stat(), os.fstat(STDOUT)))
    return False


def is_live_output(path: Path) -> bool:
    """One that is written as the images come, and never replaced by a file."""
    return is_pipe(path) or is_standard_output(path)


def open_to_read(path: Path) -> BinaryIO:
    return open(STDIN, "rb", closefd=False) if path == STANDARD else path.open("rb")


def open_to_write(path: Path) -> BinaryIO:
    return open(STDOUT, "wb", closefd=False) if is_standard_output(path) else path.open("wb")
