"""Write a file whole or not at all, and no more readable than what it replaces or was made from."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from recon.errors import InputError

_origins: ContextVar[frozenset[tuple[int, int]]] = ContextVar("origins", default=frozenset())  # modes and groups


@contextmanager
def made_from(inputs: Iterable[Path | None]) -> Iterator[None]:
    """What this thread writes meanwhile is closed to all who cannot read the inputs."""
    token = _origins.set(_origins.get() | _access_to(inputs))
    try:
        yield
    finally:
        _origins.reset(token)


def _access_to(paths: Iterable[Path | None]) -> set[tuple[int, int]]:
    states = (path.stat() for path in paths if path and os.path.exists(path))
    return {(state.st_mode, state.st_gid) for state in states}


def create_scratch(scratch: Path, path: Path) -> None:
    """The empty file that is to become `path`. It is closed from the start, since whoever has opened it reads on."""
    closed = [(mode, group) for mode, group in _origins.get() | _access_to([path]) if not mode & stat.S_IROTH]
    if not closed:
        scratch.touch()
        return
    scratch.touch(0o600)
    (mode, group), *others = {(mode & stat.S_IRGRP, group) for mode, group in closed}
    if mode and not others:  # one group may read them all
        with suppress(OSError):  # we are not of it
            os.chown(scratch, -1, group)
            scratch.chmod(0o640)


def behind_links(path: Path) -> Path:
    """A link stays one, and what it points to is replaced."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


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
    path = behind_links(path)
    scratch = scratch_beside(path)
    try:
        create_scratch(scratch, path)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):  # it must not replace the first error
            scratch.unlink()
