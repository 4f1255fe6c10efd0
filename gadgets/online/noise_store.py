"""Noise scans for later measurements. They lie on disk, since a gadget gets a new process for each."""

import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.header import Header
from recon.errors import InputError
from recon.findings import warn

KEPT_NOISE_SCANS = 64  # about a day's examinations
EXAMINATION = (
    "subjectInformation/patientID",
    "subjectInformation/patientName",
    "studyInformation/studyInstanceUID",
    "acquisitionSystemInformation/deviceSerialNumber",
)
EXAMINATION_S = 3600  # where no header tells whose it is, a noise scan lasts this long


class _Kept(NamedTuple):
    noise: NoiseScan
    marks: list[str]
    time: float

    def is_of(self, header: Header) -> bool:
        same = [own == other for own, other in zip(self.marks, _marks_of(header), strict=False) if own and other]
        is_named = any(own and other for own, other in zip(self.marks[:-1], _marks_of(header), strict=False))
        return all(same) and (is_named or time.time() - self.time < EXAMINATION_S)


_unwritten: dict[Path, _Kept] = {}  # a server still has these where the disk is read-only


def _path_of(measurement_id: str) -> Path:
    """The id comes from a header and may name a patient, so only its hash is used."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("PHASECYCLE_NOISE_DIR") or Path(cache) / "phasecycle" / "noise")
    return folder / f"{hashlib.sha256(measurement_id.encode()).hexdigest()}.noise.npz"


def _marks_of(header: Header) -> list[str]:
    """Hashes of what tells one examination from another; empty where the header does not say."""
    return [text and hashlib.sha256(text.encode()).hexdigest() for text in map(header.text, EXAMINATION)]


def keep_noise(measurement_id: str, noise: NoiseScan, header: Header) -> None:
    path = _path_of(measurement_id)
    marks = _marks_of(header)
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with atomic_path(path) as scratch:
            np.savez(scratch, **vars(noise), examination=marks)
        _unwritten.pop(path, None)
    except (OSError, InputError):
        _unwritten[path] = _Kept(noise, marks, time.time())
        warn(
            "unwritable_folder",
            "The noise scan cannot be kept on disk",
            "set PHASECYCLE_NOISE_DIR to a writable folder",
        )
    with suppress(OSError, KeyError):  # another scan may be clearing out too
        for old in list(_unwritten)[:-KEPT_NOISE_SCANS]:
            del _unwritten[old]
        for old in sorted(path.parent.glob("[!.]*.noise.npz"), key=os.path.getmtime)[:-KEPT_NOISE_SCANS]:
            old.unlink()


def noise_for(header: Header) -> NoiseScan | None:
    """None if there is none that can be read; the scan then says that its noise scan is missing.

    A scanner uses a bare number again, so that counts only within one examination.
    """
    found = ((name, kept) for name in header.noise_ids[::-1] if (kept := kept_noise(name)))
    return next((kept.noise for name, kept in found if not name.isdigit() or kept.is_of(header)), None)


def kept_noise(measurement_id: str) -> _Kept | None:
    path = _path_of(measurement_id)
    with suppress(Exception), np.load(path) as kept:  # a damaged zip file raises errors of a dozen kinds
        noise = NoiseScan(
            kept["products"], int(kept["samples"]), float(kept["dwell_us"]), tuple(kept["labels"].tolist())
        )
        return _unwritten.get(path, _Kept(noise, list(kept.get("examination", [])), path.stat().st_mtime))
    return _unwritten.get(path)
