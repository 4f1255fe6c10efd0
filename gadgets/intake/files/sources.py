"""Open a raw file of either form: HDF5, or a saved stream such as the server spools."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.files import RawFile, Source, groups_of
from gadgets.mrd.foreign import HEAD_BYTES, refuse_foreign
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import Kind, Readout, kind_of, route_of
from gadgets.mrd.wire import Id, Reader
from recon.errors import InputError


class StreamFile(Source):
    def __init__(self, path: Path) -> None:
        self._file = path.open("rb")
        self._messages = iter(Reader(self._file))
        document = next((message.body for message in self._messages if message.id is Id.HEADER), None)
        if document is None:
            raise InputError(f"{path.name!r} holds no ISMRMRD header; convert the scan again.")
        self.header = Header(document)

    def __iter__(self) -> Iterator[Readout]:
        return (message.body for message in self._messages if message.id is Id.READOUT)


def open_raw(path: Path, group: str | None = None) -> Source:
    try:
        with path.open("rb") as file:
            start = file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r} ({error.strerror}); check the path.") from None
    refuse_foreign(path.name, start)
    first = int.from_bytes(start[:2], "little")
    return StreamFile(path) if first in (Id.FILENAME, Id.CONFIG, Id.HEADER) else RawFile(path, group)


def read_noise(path: Path, scan: Header) -> NoiseScan:
    """The noise scan in a file. Of several groups, the one that the scan's header names wins, else the last."""
    found: dict[bool, NoiseScan] = {}
    groups: list[str | None] = [*groups_of(path)]
    for group in groups or [None]:
        with open_raw(path, group) as raw:
            if noise := _noise_of(raw):
                found[raw.header.measurement_id in scan.noise_ids] = noise
    if not found:
        raise InputError(f"{path.name!r} holds no noise readouts; give the noise measurement, or leave --noise out.")
    return found[max(found)]


def sibling_noise(path: Path, scan: Source) -> NoiseScan | None:
    """The noise scan in another group of a scan's own file: the one that its header names, or the only one."""
    candidates = []
    for group in scan.siblings:
        with suppress(InputError), RawFile(path, group) as raw:  # another group's faults are not this scan's
            if raw.header.measurement_id in scan.header.noise_ids:
                return _noise_of(raw)
            if not scan.header.noise_id and all(kind_of(route_of(readout.head)) is Kind.NOISE for readout in raw):
                candidates.append(_noise_of(raw))
    return candidates[0] if len(candidates) == 1 else None


def _noise_of(raw: Source) -> NoiseScan | None:
    noise = None
    for readout in raw:
        if kind_of(route_of(readout.head)) is Kind.NOISE:
            noise = NoiseScan.add(noise, readout, raw.header.coil_labels)
    return noise
