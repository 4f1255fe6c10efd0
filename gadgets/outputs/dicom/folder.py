"""A folder of one scan's DICOM files. No name comes from a header, so none identifies a patient."""

import os
import time
from contextlib import suppress
from pathlib import Path

from gadgets.applications import role_of
from gadgets.mrd.files import atomic_path
from gadgets.mrd.images import Image


def scan_name() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}"


class DicomFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[Path, None] = {}

    @property
    def files(self) -> list[Path]:
        return list(self._files)

    @staticmethod
    def name_of(image: Image) -> str:
        """An image that replaces another gets the same name."""
        series = int(image.head["image_series_index"])
        if role_of(image.application, image.role) is None:
            return f"{series:02d}_image_{int(image.head['image_index']):05d}_{os.urandom(3).hex()}"
        return f"{series:02d}_{image.role}_{int(image.number('GADGETRON_ImageNumber')):05d}"

    def save(self, name: str, file: bytes) -> None:
        with suppress(OSError):  # the write reports it
            self.path.mkdir(parents=True, exist_ok=True)
        with atomic_path(path := self.path / f"{name}.dcm") as scratch:
            scratch.write_bytes(file)
        self._files[path] = None
