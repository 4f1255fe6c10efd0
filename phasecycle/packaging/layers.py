"""The file system that an image's layers add up to."""

import os
import shutil
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath

from recon.errors import InputError

# How a layer marks a lower one's file, and all that a folder held.
REMOVED = ".wh."
EMPTIED = ".wh..wh..opq"
Files = dict[PurePosixPath, tuple[tarfile.TarFile, tarfile.TarInfo]]


@contextmanager
def files_of(layers: Sequence[Path]) -> Iterator[Files]:
    """Each path, and the layer's entry that counts for it."""
    files: Files = {}
    with ExitStack() as stack:
        for layer in layers:
            archive = stack.enter_context(tarfile.open(layer))
            own: Files = {PurePosixPath(member.name.lstrip("/")): (archive, member) for member in archive}
            if any(".." in path.parts for path in own):
                raise InputError("A layer of the image names a file outside its root; build the image again.")
            removed = {path.with_name(path.name[len(REMOVED) :]) for path in own if path.name.startswith(REMOVED)}
            emptied = {path.parent for path in own if path.name == EMPTIED}
            emptied |= removed | {path for path, (_, member) in own.items() if not member.isdir()}
            files = {
                path: entry for path, entry in files.items() if path not in removed and emptied.isdisjoint(path.parents)
            }
            files |= {path: entry for path, entry in own.items() if not path.name.startswith(REMOVED)}
        yield files


def unpack(files: Files, root: Path) -> None:
    """Links are made last, so that nothing is written through one. Devices are left out."""
    for path, (archive, member) in files.items():
        target = root / path
        (target if member.isdir() else target.parent).mkdir(parents=True, exist_ok=True)
        if (member.isfile() or member.islnk()) and (content := archive.extractfile(member)):
            with target.open("wb") as file:
                shutil.copyfileobj(content, file)
            target.chmod(member.mode & 0o777 | 0o400)
            os.utime(target, (member.mtime, member.mtime))  # compiled kernels are valid for their source's time
        elif member.isdir():
            target.chmod(member.mode & 0o1777 | 0o700)
    for path, (_, member) in files.items():
        if member.issym():
            (root / path).symlink_to(member.linkname)
