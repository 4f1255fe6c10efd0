"""ISMRMRD HDF5 files of readouts, read and written in bulk."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import count, islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.foreign import FORMS, MRD_VERSION_2
from gadgets.mrd.header import Header
from gadgets.mrd.limits import check_readout
from gadgets.mrd.readouts import (
    HEAD,
    Readout,
    check_uncompressed,
    sizes_of,
    trajectory_of,
)
from recon.errors import InputError

BATCH_BYTES = 16 << 20  # it dwarfs HDF5's cost per call, and is small beside a scan
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError)


def refuse_locked(path: Path, error: Exception) -> None:
    if isinstance(error, BlockingIOError) or re.search("unable to lock|already open for write", str(error)):
        raise InputError(
            f"{path.name!r} is open for writing in another program; close it there, or let it finish."
        ) from error


def groups_of(path: Path) -> list[str]:
    """The groups of an HDF5 file that hold a measurement."""
    try:
        with h5py.File(path, "r") as file:
            return _measurements(file)
    except DAMAGE:
        return []


def _measurements(file: h5py.File) -> list[str]:
    return [name for name, item in file.items() if isinstance(item, h5py.Group) and "xml" in item]


class Source(AbstractContextManager["Source"]):
    """A raw file of any form: a header, and an iterator of readouts."""

    header: Header
    count: int | None = None  # of the readouts, if it is known beforehand
    siblings: Sequence[str] = ()  # other measurements in the file
    settings: Mapping[str, str] = {}  # that the form of the file implies
    _file: Any

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    @abstractmethod
    def __iter__(self) -> Iterator[Readout]: ...


class RawFile(Source):
    count: int

    def __init__(self, path: Path, group: str | None = None) -> None:
        self.path = path
        with self._reading():
            self._file = h5py.File(path, "r")
            scans = _measurements(self._file)
            if "Mrd" in self._file or any(f"{name}/$yardl_version" in self._file for name in self._file):
                raise InputError(MRD_VERSION_2.format(path.name))
            chosen = group or ("dataset" if "dataset" in scans else scans[0] if len(scans) == 1 else None)
            if chosen not in scans:
                names = [name[:40] for name in scans[:10]]
                remedy = f"choose one of {names} with --group" if scans else f"give {FORMS}"
                raise InputError(f"{path.name!r} holds no single group with an ISMRMRD header; {remedy}.")
            self.siblings = [name for name in scans if name != chosen]
            document = np.ravel(self._file[chosen]["xml"][()])[0]
            self.header = Header(document.encode() if isinstance(document, str) else bytes(document))
            self._rows = self._file[chosen].get("data")
            self.count = 0 if self._rows is None else len(self._rows)
            if not self.count and any(name.startswith("image_") for name in self._file[chosen]) and not group:
                raise InputError(f"{path.name!r} holds images, and no raw data; give it to report, export or measure.")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except DAMAGE as error:
            refuse_locked(self.path, error)
            cause = "is truncated" if "truncated" in str(error) else "is damaged, unreadable or not an ISMRMRD file"
            raise InputError(f"{self.path.name!r} {cause}; copy or convert the scan again.") from error

    def __iter__(self) -> Iterator[Readout]:
        start = 0
        size = 16  # until their length is known
        while start < self.count:
            with self._reading():
                rows = self._rows[start : start + size]
                heads = rows["head"].astype(HEAD).view(f"V{HEAD.itemsize}").tolist()
                samples = rows["data"]
                points = rows["traj"]
            yield from map(_readout, count(start), heads, samples, points)
            start += len(rows)
            row_bytes = 4 * max(map(len, samples)) or 1
            size = min(4096, max(1, BATCH_BYTES // row_bytes))


def _readout(number: int, head: bytes, values: np.ndarray, points: np.ndarray) -> Readout:
    samples, channels, _ = sizes_of(head)
    check_readout(channels, samples)
    check_uncompressed(head)
    if values.size != 2 * samples * channels or values.dtype != np.float32:
        raise InputError(f"Readout {number} does not hold the samples its header declares; convert the scan again.")
    return Readout(head, values.view("c8").reshape(channels, samples), trajectory_of(points, samples))


def create_scan(file: h5py.File, document: bytes) -> Any:
    group = file.create_group("dataset")
    group.create_dataset("xml", (1,), h5py.string_dtype("ascii"))[0] = document.replace(b"\0", b"")
    return group


def write_raw(
    path: Path, document: bytes, readouts: Iterable[Readout], extras: dict[str, np.ndarray] | None = None
) -> None:
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        group = create_scan(file, document)
        table = group.create_dataset("data", (0,), acquisition_dtype, maxshape=(None,), chunks=(64,))
        source = iter(readouts)
        while batch := list(islice(source, 512)):
            rows = np.zeros(len(batch), acquisition_dtype)
            rows["head"] = np.frombuffer(b"".join(readout.head for readout in batch), HEAD)
            for i, readout in enumerate(batch):
                rows["traj"][i] = np.zeros(0, "f4") if readout.trajectory is None else readout.trajectory.ravel()
                rows["data"][i] = np.ascontiguousarray(readout.data).view("f4").ravel()
            table.resize(len(table) + len(rows), axis=0)
            table[-len(rows) :] = rows
        for name, array in (extras or {}).items():
            file[name] = array
