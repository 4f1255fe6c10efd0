"""Write a file whole, or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from recon.errors import InputError


def scratch_beside(path: Path) -> Path:
    return path.with_name(f"{scratch_stem(path)}.{os.urandom(4).hex()}.part{path.suffix[:10]}")


def scratch_stem(path: Path) -> str:
    """A file system limits the bytes of a name, and a letter may take four."""
    return f".{os.fsencode(path.name)[:150].decode(errors='ignore')}"


def cannot_write(path: Path, error: OSError) -> InputError:
    reason = os.strerror(error.errno) if error.errno else "write failed"
    return InputError(f"Cannot write {str(path)!r} ({reason}); check the folder and its free space.")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` only if the block succeeds."""
    scratch = scratch_beside(path)
    try:
        scratch.touch()
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):  # it must not replace the first error
            scratch.unlink()
