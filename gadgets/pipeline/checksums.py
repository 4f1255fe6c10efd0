"""SHA-256 checksums of what a scan was made from."""

import hashlib
from pathlib import Path

import numpy as np

from gadgets.mrd.provenance import Provenance
from gadgets.mrd.readouts import Readout
from gadgets.version import VERSION
from recon.errors import reading

BLOCK_BYTES = 1 << 20


def sha256_of(source: Path | np.ndarray | list[Path]) -> str:
    """Of a file as `sha256sum` gives it, of an array's values in C order, or of several files' sorted checksums."""
    if isinstance(source, list):
        return hashlib.sha256("".join(sorted(map(sha256_of, source))).encode()).hexdigest()
    if isinstance(source, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(source).reshape(-1).view("u1").data).hexdigest()
    checksum = hashlib.sha256()
    with reading(source), source.open("rb") as file:
        while block := file.read(BLOCK_BYTES):
            checksum.update(block)
    return checksum.hexdigest()


class Received:
    """A stream has no file, and its first images leave before its end. So the samples that have come are summed."""

    def __init__(self) -> None:
        self._checksum = hashlib.sha256()
        self._count = 0

    def add(self, readout: Readout) -> Readout:
        """Returns it."""
        self._checksum.update(np.ascontiguousarray(readout.data).data)
        self._count += 1
        return readout

    def so_far(self) -> Provenance:
        return Provenance(VERSION, {"samples": self._checksum.hexdigest()}, self._count)
