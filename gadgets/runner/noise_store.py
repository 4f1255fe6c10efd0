"""Noise scans on disk. Gadgetron starts a new process for each measurement, so a gadget has no other memory."""

import hashlib
import os
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.files import atomic_path
from recon.errors import InputError, warn

KEPT_NOISE_SCANS = 64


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
        for old in sorted(path.parent.glob("*.noise.npz"), key=os.path.getmtime)[:-KEPT_NOISE_SCANS]:
            old.unlink(missing_ok=True)
    except (OSError, InputError):
        warn("The noise scan cannot be kept for later measurements; set PHASECYCLE_NOISE_DIR to a writable folder.")


def kept_noise(measurement_id: str) -> NoiseScan | None:
    """None if there is none that can be read; the scan then says that its noise scan is missing."""
    try:
        with np.load(_path_of(measurement_id)) as kept:
            return NoiseScan(
                kept["products"], int(kept["samples"]), float(kept["dwell_us"]), tuple(kept["labels"].tolist())
            )
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        return None
