"""Open a raw file of any form: ISMRMRD, a saved stream such as the server spools, Siemens' own, or a bare array."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.protocol.space import has_placeholder_limits
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.compose import with_findings
from gadgets.mrd.files import RawFile, Source, groups_of
from gadgets.mrd.foreign import FORMS, refuse_foreign
from gadgets.mrd.header import Header
from gadgets.mrd.pipes import is_pipe, open_to_read
from gadgets.mrd.readouts import Readout, is_noise
from gadgets.mrd.wire import Id, Reader
from phasecycle.readers.bart import as_bart, as_numpy, is_cfl, open_cfl, pair_of, read_cfl
from phasecycle.readers.echo_images.folders import image_files, with_sidecars
from phasecycle.readers.echo_images.source import EchoImages
from phasecycle.readers.npy import as_columns, open_array, read_npy
from phasecycle.readers.pulseq.samples import SampleArray
from phasecycle.readers.pulseq.sequence import read_sequence
from phasecycle.readers.pulseq.source import WithSequence
from phasecycle.readers.twix import TwixFile, is_twix
from recon.errors import InputError, reading
from recon.findings import collect_findings, warn

HEAD_BYTES = 1 << 15  # enough to tell the forms apart


class StreamFile(Source):
    def __init__(self, path: Path) -> None:
        with reading(path):
            self._file = open_to_read(path)
        self._messages = iter(Reader(self._file))
        document = next((message.body for message in self._messages if message.id is Id.HEADER), None)
        if document is None:
            raise InputError(f"{path.name!r} holds no ISMRMRD header; convert the scan again.")
        self.header = Header(document)

    def __iter__(self) -> Iterator[Readout]:
        return (message.body for message in self._messages if message.id is Id.READOUT)


@dataclass(frozen=True)
class FileHints:
    """What it takes to read files that do not describe themselves."""

    settings: IntakeSettings = field(default_factory=IntakeSettings)
    leading: tuple[str, ...] = ()  # the axes before the coils of a NumPy array
    trajectory: Path | np.ndarray | None = None
    sequence: Path | None = None  # Pulseq's
    given: Mapping[str, str] = field(default_factory=dict)  # the settings that the user has set


def open_raw(source: Path | np.ndarray, group: str | None = None, hints: FileHints | None = None) -> Source:
    """What a reader assumes or doubts goes into the header, and so reaches the images by any way."""
    with collect_findings() as findings:
        hints = hints or FileHints()
        if hints.sequence and (isinstance(source, np.ndarray) or source.suffix.lower() == ".npy"):
            played = read_sequence(hints.sequence)
            samples = SampleArray(source if isinstance(source, np.ndarray) else read_npy(source), played)
            raw: Source = WithSequence(samples, played, hints.given)
        elif hints.sequence:
            raw = _with_sequence(source, group, hints, hints.sequence)
        else:
            raw = _open(source, group, hints)
    raw.header = with_findings(raw.header, findings)
    return raw


def _open(source: Path | np.ndarray, group: str | None, hints: FileHints) -> Source:
    if isinstance(source, np.ndarray):
        return open_array(source, _trajectory(hints.trajectory, False), hints.settings, hints.leading)
    if is_pipe(source):
        return StreamFile(source)
    if is_cfl(source):
        return open_cfl(source, _trajectory(hints.trajectory, True), hints.settings)
    if files := image_files(source):
        return EchoImages(files, group, hints.settings, hints.given)
    if source.is_dir():
        raise InputError(f"The folder {source.name!r} holds no DICOM or NIfTI; name a raw file, or give it to batch.")
    with reading(source), source.open("rb") as file:
        start = file.read(HEAD_BYTES)
    if start.startswith(b"\x93NUMPY"):
        return _open(read_npy(source), None, hints)
    if not h5py.is_hdf5(source):  # it may begin with a block of the user's own
        refuse_foreign(source.name, start)
    if hints.trajectory is not None:
        raise InputError("Only .cfl and .npy files take a separate trajectory; leave it out.")
    if is_twix(source.name, start):
        return TwixFile(source, group)
    if int.from_bytes(start[:2], "little") in (Id.FILENAME, Id.CONFIG, Id.HEADER):
        return StreamFile(source)
    if not h5py.is_hdf5(source):
        raise InputError(f"{source.name!r} is not an ISMRMRD file, nor in another form that is read; give {FORMS}.")
    return RawFile(source, group)


def sequence_beside(source: Path | np.ndarray) -> Path | None:
    """The Pulseq file of the same stem."""
    if isinstance(source, Path) and not is_pipe(source) and source.suffix.lower() in (".dat", ".h5", ".hdf5", ".mrd"):
        return next((path for end in (".seq", ".SEQ", ".Seq") if (path := source.with_suffix(end)).is_file()), None)
    return None


def _with_sequence(source: Path | np.ndarray, group: str | None, hints: FileHints, sequence: Path) -> Source:
    """A scan that has labels of its own is not lost to a sequence that merely lies beside it."""
    raw = _open(source, group, hints)
    try:
        if is_pipe(source) or not isinstance(raw, TwixFile | RawFile | StreamFile):
            raise InputError("Only .dat, ISMRMRD and .npy files take a sequence, and no pipe does; leave it out.")
        with _open(source, group, hints) as again:
            sizes = [readout.data.shape[1] for readout in again if not is_noise(readout)]
        return WithSequence(raw, read_sequence(sequence, sizes), hints.given)
    except InputError as error:
        if sequence != sequence_beside(source) or has_placeholder_limits(raw.header) or error.code == "echo_planar":
            raw.__exit__()
            raise
        warn("sequence_unused", f"The scan's own labels are used, and not the sequence beside it. {error.cause}")
        return raw


def _trajectory(given: Path | np.ndarray | None, for_bart: bool) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(given, Path) and is_cfl(given):
        return read_cfl(given) if for_bart else as_numpy(read_cfl(given))
    coord = as_columns(read_npy(given) if isinstance(given, Path) else given)
    return as_bart(coord) if for_bart else coord


def files_of(path: Path) -> list[Path]:
    """That which holds the values, and then any `.hdr` beside it; or all images with their sidecars."""
    return list(pair_of(path)) if is_cfl(path) else with_sidecars(image_files(path)) or [path]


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
            if not scan.header.noise_id and all(map(is_noise, raw)):
                candidates.append(_noise_of(raw))
    return candidates[0] if len(candidates) == 1 else None


def _noise_of(raw: Source) -> NoiseScan | None:
    noise = None
    for readout in raw:
        if is_noise(readout):
            noise = NoiseScan.add(noise, readout, raw.header.coil_labels)
    return noise
