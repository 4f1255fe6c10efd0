"""Open a raw file of either form: HDF5, or a saved stream such as the server spools."""

from collections.abc import Iterator
from pathlib import Path

from gadgets.mrd.files import RawFile
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import Readout
from gadgets.mrd.wire import Id, Reader
from recon.errors import InputError


class StreamFile:
    count = None  # unknown until it has been read

    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._messages = iter(Reader(self._file))
        document = next((message.body for message in self._messages if message.id is Id.HEADER), None)
        if document is None:
            raise InputError(f"{path.name!r} holds no ISMRMRD header; convert the scan again.")
        self.header = Header(document)

    def __enter__(self) -> "StreamFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[Readout]:
        return (message.body for message in self._messages if message.id is Id.READOUT)


def open_raw(path: Path, group: str | None = None) -> RawFile | StreamFile:
    try:
        with path.open("rb") as file:
            first = int.from_bytes(file.read(2), "little")
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r} ({error.strerror}); check the path.") from None
    return StreamFile(path) if first in (Id.FILENAME, Id.CONFIG, Id.HEADER) else RawFile(path, group)
