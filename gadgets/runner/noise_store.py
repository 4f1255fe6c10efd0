"""Noise scans for later measurements. They lie on disk, since a gadget gets a new process for each."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.atomic import atomic_path
from recon.errors import InputError
from recon.findings import warn

KEPT_NOISE_SCANS = 64  # about a day's examinations
_unwritten: dict[Path, NoiseScan] = {}  # a server still has these where the disk is read-only


def _path_of(measurement_id: str) -> Path:
    """The id comes from a header and may name a patient, so only its hash is used."""
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("PHASECYCLE_NOISE_DIR") or Path(cache) / "phasecycle" / "noise")
    return folder / f"{hashlib.sha256(measurement_id.encode()).hexdigest()}.noise.npz"


def keep_noise(measurement_id: str, noise: NoiseScan) -> None:
    path = _path_of(measurement_id)
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with atomic_path(path) as scratch:
            np.savez(scratch, **vars(noise))
        _unwritten.pop(path, None)
    except (OSError, InputError):
        _unwritten[path] = noise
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


def kept_noise(measurement_id: str) -> NoiseScan | None:
    """None if there is none that can be read; the scan then says that its noise scan is missing."""
    path = _path_of(measurement_id)
    with suppress(Exception), np.load(path) as kept:  # a damaged zip file raises errors of a dozen kinds
        noise = NoiseScan(
            kept["products"], int(kept["samples"]), float(kept["dwell_us"]), tuple(kept["labels"].tolist())
        )
        return _unwritten.get(path, noise)
    return _unwritten.get(path)
