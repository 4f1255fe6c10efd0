"""A site's own copy of an online scan: DICOM files in a folder, sent on to a PACS once the scan has proved whole."""

import logging
import os
from pathlib import Path

from gadgets.mrd.images import Image
from gadgets.outputs.dicom.folder import DicomFolder
from gadgets.outputs.dicom.pacs import Pacs
from recon.errors import InputError

log = logging.getLogger("phasecycle")


class Archive:
    def __init__(self, folder: Path, pacs: Pacs | None) -> None:
        self.folder, self.pacs = DicomFolder(folder), pacs
        self._failure: InputError | None = None

    @classmethod
    def from_environment(cls, name: str) -> "Archive | None":
        """A gadget's. A client controls the chain, so it must have no say in where files and connections go."""
        folder, address = os.environ.get("PHASECYCLE_DICOM_DIR"), os.environ.get("PHASECYCLE_PACS")
        if address and not folder:
            raise InputError("PHASECYCLE_PACS is set alone; set PHASECYCLE_DICOM_DIR too, where unsent images stay.")
        own_title = os.environ.get("PHASECYCLE_AE_TITLE") or Pacs.own_title
        pacs = Pacs.parse(address, own_title, Pacs.retries) if address else None
        return cls(Path(folder) / name, pacs) if folder else None

    def save(self, image: Image, file: bytes) -> None:
        """A failure waits for `check`, so that the scanner still gets its images."""
        try:
            if not self._failure:
                self.folder.save(DicomFolder.name_of(image), file)
        except InputError as error:
            self._failure = error

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def forward(self, whole: bool) -> None:
        if self.pacs and self.folder.files:
            if whole:
                self.pacs.store(self.folder.files)
            else:
                log.warning("%s", self.pacs.withheld(self.folder.path))
