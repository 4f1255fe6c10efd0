"""A scan's DICOM files, in a folder of their own. They go on to a PACS once the scan has proved whole."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from gadgets.applications import role_of
from gadgets.mrd.atomic import atomic_path, cannot_write
from gadgets.mrd.header import Header
from gadgets.mrd.images import FAILED_SCAN, Image
from gadgets.outputs.dicom.pacs import Pacs
from recon.findings import log, warn


def scan_name() -> str:
    """No name comes from a header, so none identifies a patient."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(3).hex()}"


def file_name(image: Image) -> str:
    """An image that replaces another gets the same."""
    series = int(image.head["image_series_index"])
    if role_of(image.application, image.role) is None:
        return f"{series:02d}_image_{int(image.head['image_index']):05d}_{os.urandom(3).hex()}"
    return f"{series:02d}_{image.role}_{int(image.number('GADGETRON_ImageNumber')):05d}"


def dicom_maker(header: Header) -> Callable[[Image], bytes]:
    from gadgets.outputs.dicom.datasets import DicomEncoder  # slow to import, and a gadget starts afresh

    return DicomEncoder(header).file_of


class Written(NamedTuple):
    series: int
    is_doubted: bool
    is_incomplete: bool


class Archive:
    def __init__(self, folder: Path, header: Header, pacs: Pacs | None) -> None:
        self.folder = folder
        self.make_file = dicom_maker(header)
        self.pacs = pacs
        self.files: dict[Path, Written | None] = {}  # None for another program's
        self.finished = self.aborted = False
        self.is_nameless = not any(header.text(f"subjectInformation/patient{part}") for part in ("Name", "ID"))

    def take(self, image: Image) -> None:
        self.aborted |= bool(image.text("PhaseCycleIncomplete"))
        series = int(image.head["image_series_index"])
        is_incomplete = bool(image.text("PhaseCycleIncomplete"))
        self.save(file_name(image), self.make_file(image), Written(series, bool(image.doubts), is_incomplete))

    def save(self, name: str, file: bytes, written: Written | None = None) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(self.folder, error) from error
        with atomic_path(path := self.folder / f"{name}.dcm") as scratch:
            scratch.write_bytes(file)
        self.files[path] = written

    def _mark_doubted_series(self) -> None:
        """A PACS names a series after any one of its files, so all must show a doubt, or a failure."""
        from gadgets.outputs.dicom.datasets import doubted_file

        doubted = {one.series for one in self.files.values() if one and one.is_doubted}
        for path, one in self.files.items():
            failure = "" if self.finished or not one or one.is_incomplete else str(FAILED_SCAN)
            if failure or (one and one.series in doubted and not one.is_doubted):
                with atomic_path(path) as scratch:
                    scratch.write_bytes(doubted_file(path, failure))

    def finish(self, whole: bool) -> None:
        self.finished = whole
        self._mark_doubted_series()
        if self.files and self.is_nameless:
            warn(
                "no_patient",
                "The header names no patient, as that of a .dat file or an array never does, so the DICOM files have "
                "no name, ID or study date",
                "add them before a PACS takes the files, with dcmodify for instance",
            )
        if self.files:
            log.info("Wrote %d DICOM files to %s", len(self.files), self.folder)

    def forward(self) -> str:
        """Returns why the files were kept back, if they were."""
        if not (self.pacs and self.files):
            return ""
        if self.finished and not self.aborted:
            self.pacs.store(list(self.files))
            return ""
        return (
            f"The scan is incomplete, so its images are kept from {self.pacs.title}, in {self.folder}; "
            "`phasecycle store` sends them all the same."
        )
