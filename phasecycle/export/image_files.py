"""ISMRMRD HDF5 files of images. What reads them also reads a stream, and the file of Gadgetron's client."""

import io
import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gadgets.mrd.atomic import behind_links, cannot_write, create_scratch, scratch_beside
from gadgets.mrd.files import BATCH_BYTES, DAMAGE, create_scan, refuse_locked
from gadgets.mrd.header import Header
from gadgets.mrd.images import IMAGE_HEAD, PIXEL_TYPES, Image, parse_meta
from gadgets.mrd.pipes import is_pipe
from gadgets.mrd.provenance import Provenance
from phasecycle.export.image_streams import header_in, holds_images, images_in, is_stream
from phasecycle.export.older_images import in_current_form
from recon.errors import InputError
from recon.findings import log

NO_HEADER = b"<ismrmrdHeader/>"  # Gadgetron's client keeps none


class _Unfailing(io.FileIO):
    """HDF5 does not recover from a failed write: it cannot even close. So the failure is kept from it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


class ImageFile:
    """Each series in the order of arrival. It gets its name at the end; that of a failed scan is `failed_path`."""

    def __init__(self, path: Path, document: bytes, failed_path: Path | None = None) -> None:
        self.path = behind_links(path)
        self.document = document
        self.failed_path = failed_path or self.path
        self._scratch = scratch_beside(self.path)
        self._cleanup = ExitStack()
        self._tables: dict[int, _SeriesTable] = {}

    @cached_property
    def _group(self) -> h5py.Group:
        self._cleanup.callback(self._scratch.unlink, missing_ok=True)  # first, since a signal may come at any line
        create_scratch(self._scratch, self.path)
        self._file = self._cleanup.enter_context(_Unfailing(self._scratch, "w+"))
        return create_scan(self._cleanup.enter_context(h5py.File(self._file, "w", rdcc_nbytes=0)), self.document)

    @contextmanager
    def _writing(self) -> Iterator[h5py.Group]:
        try:
            yield self._group
            if self._file.failure:
                raise self._file.failure
        except OSError as error:
            raise cannot_write(self.path, error) from error

    def take(self, image: Image) -> None:
        with self._writing() as group:
            if (number := int(image.head["image_series_index"])) not in self._tables:
                self._tables[number] = _SeriesTable(group.create_group(f"image_{number}"))
            self._tables[number].add(image)

    def finish(self, whole: bool) -> None:
        if whole or self._tables:
            with self._writing() as group:
                count = sum(table.finish(whole) for table in self._tables.values())
                group.file.close()
                os.fsync(self._file.fileno())
            log.info("Wrote %d images to %s", count, self._scratch.replace(self.path if whole else self.failed_path))

    def close(self) -> None:
        with suppress(*DAMAGE):
            self._cleanup.close()


class _SeriesTable:
    """New images wait, and go in together: a write costs as much as many small images."""

    def __init__(self, group: h5py.Group) -> None:
        self.group = group
        self._data: Any = None
        self._shape: tuple[int, ...] = ()
        self._waiting: list[np.ndarray] = []
        self._labels: list[tuple[np.ndarray, bytes]] = []
        self._rows: dict[tuple[int, ...], int] = {}

    def add(self, image: Image) -> None:
        pixels = image.pixels.reshape((1, 1, 1, *image.pixels.shape)[-4:])
        if pixels.dtype.kind == "c":
            pixels = pixels.view([("real", pixels.real.dtype), ("imag", pixels.real.dtype)])
        if self._data is None:
            self._shape = shape = pixels.shape
            self._data = self.group.create_dataset(
                "data", (0, *shape), pixels.dtype, maxshape=(None, *shape), chunks=(1, *shape)
            )
        if pixels.shape != self._shape:
            raise InputError(
                f"Series {self.group.name.split('/')[-1]} has images of two sizes; give each size its own series."
            )
        count = len(self._labels)
        row = self._rows.setdefault(image.identity, count) if image.role else count
        self._labels[row : row + 1] = [image.serialised()]
        if row < count:  # it replaces an earlier one
            self._flush()
            self._data[row] = pixels
            return
        self._waiting.append(pixels)
        if len(self._waiting) * pixels.nbytes > BATCH_BYTES // 8:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            self._data.resize(len(self._labels), axis=0)
            self._data[-len(self._waiting) :] = np.stack(self._waiting)
            self._waiting = []

    def finish(self, whole: bool) -> int:
        self._flush()
        if not whole:
            blank = np.zeros(0, PIXEL_TYPES[int(self._labels[0][0]["data_type"])])
            self._labels = [
                Image(head, blank, parse_meta(text)).as_incomplete().serialised() for head, text in self._labels
            ]
        heads, attributes = zip(*self._labels, strict=True)
        self.group.create_dataset(
            "header", data=np.frombuffer(b"".join(head.tobytes() for head in heads), IMAGE_HEAD), maxshape=(None,)
        )
        self.group.create_dataset("attributes", data=np.array(attributes, h5py.string_dtype("ascii")), maxshape=(None,))
        return len(heads)


def read_images(path: Path) -> Generator[Image, None, None]:
    """Series by series."""
    yield from map(in_current_form, images_in(path) if is_stream(path) else _stored_images(path))


def first_record(path: Path) -> Provenance | None:
    """A file gets its name only once it is whole, so its first image speaks for it."""
    with closing(read_images(path)) as images:
        return next((image.provenance for image in images), None)


def _stored_images(path: Path) -> Iterator[Image]:
    with _scan_in(path) as group:
        numbers = sorted(int(name[6:]) for name in group if name.startswith("image_"))
        for series in (group[f"image_{number}"] for number in numbers):
            for head, text, pixels in zip(
                series["header"][:], series["attributes"][:], _rows_of(series["data"]), strict=True
            ):
                plain = pixels[0, 0] if pixels.shape[:2] == (1, 1) else pixels
                yield Image(np.array(head, IMAGE_HEAD), plain, parse_meta(text))


def _rows_of(table: h5py.Dataset) -> Iterator[np.ndarray]:
    """A read costs as much as many small images."""
    step = BATCH_BYTES // 8 * len(table) // max(table.nbytes, 1) + 1
    for start in range(0, len(table), step):
        yield from table[start : start + step]


@contextmanager
def _scan_in(path: Path) -> Iterator[Any]:
    """The client names its group by the date, and adds one at each run."""
    if is_pipe(path):
        raise InputError("Images are read more than once, so they cannot come through a pipe; save them as .mrd.")
    try:
        with h5py.File(path, "r") as file:
            groups = {name: group for name, group in file.items() if isinstance(group, h5py.Group)}
            names = [name for name, group in groups.items() if any(one.startswith("image_") for one in group)]
            if len(names) > 1:
                raise InputError(
                    f"{path.name!r} holds the images of {len(names)} runs, as when Gadgetron's client adds to an old "
                    "file; give each run a new file, or take one group out with h5copy."
                )
            yield file[names[0] if names else "dataset"]
    except InputError:
        raise
    except DAMAGE as error:
        raise _no_images(path, error) from error


def read_header(path: Path) -> Header:
    if is_stream(path):
        return Header(header_in(path) or NO_HEADER)
    with _scan_in(path) as group:
        return Header(bytes(group["xml"][0]) if "xml" in group else NO_HEADER)


def is_image_file(path: Path) -> bool:
    """And holds nothing else, such as readouts or another measurement."""
    if is_stream(path):
        return holds_images(path)
    with suppress(*DAMAGE), h5py.File(path, "r") as file:
        others = [name for name in file["dataset"] if name not in ("xml", "data") and not name.startswith("image_")]
        return list(file) == ["dataset"] and not others and not holds_readouts(path)
    return False


def holds_readouts(path: Path) -> bool:
    with _scan_in(path) as group:
        return bool(len(group.get("data", ())))


def _no_images(path: Path, error: Exception) -> InputError:
    refuse_locked(path, error)
    cause = "is no file of MRD images" if path.exists() else "does not exist"
    return InputError(f"{path.name!r} {cause}; give the file that recon or send wrote.")
