"""C-STORE with retries. Files are never deleted, so what could not be sent stays on disk."""

import logging
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from recon.errors import InputError

log = logging.getLogger("phasecycle")


class StoreError(InputError):
    """Some images did not reach the PACS."""

    exit_status = 1


@dataclass(frozen=True)
class Pacs:
    title: str
    host: str
    port: int
    own_title: str = "PHASECYCLE"
    retries: int = 3
    pause_s: float = 1.0  # doubles after each attempt

    @classmethod
    def parse(cls, address: str, own_title: str, retries: int) -> "Pacs":
        match = re.fullmatch(r"([\w .-]{1,16})@\[?([\w.:-]+)\]?:(\d{1,5})", address, re.ASCII)
        if not match or int(match[3]) > 65535 or not re.fullmatch(r"[\w .-]{1,16}", own_title, re.ASCII):
            raise InputError(
                "The PACS address is malformed; give TITLE@HOST:PORT, with AE titles of up to 16 characters."
            )
        return cls(match[1], match[2], int(match[3]), own_title, retries)

    def store(self, files: Sequence[Path]) -> None:
        unsent = list(files)
        for attempt in range(self.retries + 1):
            if unsent:
                time.sleep(self.pause_s * 2 ** (attempt - 1) if attempt else 0)
                unsent = self._attempt(unsent)
        if unsent:
            raise StoreError(
                f"{len(unsent)} of {len(files)} images did not reach {self.title} and stay in {unsent[0].parent}; "
                "check the PACS, then send them with `phasecycle store`."
            )
        if files:
            log.info("Stored %d images at %s.", len(files), self.title)

    def _attempt(self, files: list[Path]) -> list[Path]:
        from pydicom.errors import InvalidDicomError
        from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage
        from pynetdicom import AE
        from pynetdicom.status import code_to_category

        logging.getLogger("pynetdicom").setLevel(logging.CRITICAL)  # its log can hold patient data
        entity = AE(self.own_title)
        entity.connection_timeout = 10
        entity.add_requested_context(MRImageStorage, [ExplicitVRLittleEndian, ImplicitVRLittleEndian])
        try:
            association = entity.associate(self.host, self.port, ae_title=self.title)
        except OSError:
            return files
        unsent = []
        for path in files:
            try:
                status = association.send_c_store(path).get("Status")
            except (RuntimeError, ValueError, OSError, AttributeError, InvalidDicomError):
                status = None
            if status is None or code_to_category(status) not in ("Success", "Warning"):
                unsent.append(path)
        if association.is_established:
            association.release()
        return unsent
