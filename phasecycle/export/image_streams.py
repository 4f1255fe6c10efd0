"""Images as an MRD stream: a header, the images, and a CLOSE. In a `.mrd` file, or through a pipe."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from gadgets.mrd.atomic import behind_links, cannot_write, create_scratch, scratch_beside
from gadgets.mrd.images import Image
from gadgets.mrd.pipes import is_live_output, open_to_write
from gadgets.mrd.wire import Id, Message, Reader, WireError, pack
from recon.errors import InputError, RunError, reading
from recon.findings import log

OPENINGS = Id.FILENAME, Id.CONFIG, Id.HEADER, Id.IMAGE
FAILURE = b"ERROR   phasecycle: the scan failed before all its images were made"


class ImageStream:
    """A pipe gets each image at once. A file gets its name at the end, and a failed scan's is `failed_path`."""

    def __init__(self, path: Path, document: bytes, failed_path: Path | None = None) -> None:
        self.is_live = is_live_output(path)
        self.path = path if self.is_live else behind_links(path)
        self.document = document
        self.failed_path = failed_path or self.path
        self._target = path if self.is_live else scratch_beside(self.path)
        self._count = 0

    @cached_property
    def _file(self) -> BinaryIO:
        if not self.is_live:
            create_scratch(self._target, self.path)
        file = open_to_write(self._target)
        file.write(pack(Message(Id.HEADER, self.document)))
        return file

    def _send(self, kind: Id, body: object = None) -> None:
        try:
            self._file.write(pack(Message(kind, body)))
            self._file.flush()
        except BrokenPipeError:
            raise RunError("The program that reads the images has closed the pipe; see why it ended.") from None
        except OSError as error:
            raise cannot_write(self.path, error) from error

    def take(self, image: Image) -> None:
        self._send(Id.IMAGE, image)
        self._count += 1

    def finish(self, whole: bool) -> None:
        """Also a failed scan ends in CLOSE, without which a converter would lose its good images."""
        if not (whole or self._count or self.is_live):
            return
        if not whole:
            self._send(Id.TEXT, FAILURE)
        self._send(Id.CLOSE)
        if not self.is_live:
            os.fsync(self._file.fileno())
            log.info(
                "Wrote %d images to %s", self._count, self._target.replace(self.path if whole else self.failed_path)
            )

    def close(self) -> None:
        if "_file" in vars(self):
            with suppress(OSError):  # a write has failed, and said so
                self._file.close()
        if not self.is_live:
            self._target.unlink(missing_ok=True)


def is_stream(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return int.from_bytes(file.read(2), "little") in OPENINGS
    return False


def _messages(path: Path) -> Iterator[Message]:
    with reading(path), path.open("rb") as file:
        yield from Reader(file)


def _first_messages(path: Path) -> list[Message]:
    """As far as the first image or readout lies."""
    messages: list[Message] = []
    with suppress(WireError):
        for message in islice(_messages(path), 100):
            messages.append(message)
            if message.id in (Id.IMAGE, Id.READOUT):
                break
    return messages


def holds_images(path: Path) -> bool:
    return any(message.id is Id.IMAGE for message in _first_messages(path))


def header_in(path: Path) -> bytes | None:
    """Gadgetron's own stream has none."""
    return next((message.body for message in _first_messages(path) if message.id is Id.HEADER), None)


def images_in(path: Path) -> list[Image]:
    """Series by series. Those of a stream that is cut, or that tells of an error, are of an incomplete scan."""
    if not holds_images(path):
        raise InputError(f"{path.name!r} is a stream of raw data, or an empty one; give the file that recon wrote.")
    images: dict[object, Image] = {}
    is_whole = True
    try:
        for kind, body in _messages(path):
            if kind is Id.IMAGE:
                images[body.identity if body.role else len(images)] = body
            elif kind is Id.ERROR or (kind is Id.TEXT and body.startswith(b"ERROR")):
                is_whole = False
    except WireError:
        is_whole = False
    ordered = sorted(images.values(), key=lambda image: int(image.head["image_series_index"]))
    return ordered if is_whole else [image.as_incomplete() for image in ordered]
