"""C-STORE with retries. Files are never deleted, so what could not be sent stays on disk."""

import logging
import re
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recon.errors import InputError, RunError

log = logging.getLogger("phasecycle")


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
        unsent, cause = list(files), ""
        for attempt in range(self.retries + 1):
            if unsent:
                time.sleep(self.pause_s * 2 ** (attempt - 1) if attempt else 0)
                unsent, cause = self._attempt(unsent)
        if unsent:
            raise RunError(
                f"{len(unsent)} of {len(files)} images did not reach {self.title}, since {cause}, and stay in "
                f"{unsent[0].parent}; mend that, then send them with `phasecycle store`."
            )
        if files:
            log.info("Stored %d images at %s.", len(files), self.title)

    def _attempt(self, files: list[Path]) -> tuple[list[Path], str]:
        """The files that did not arrive, and why."""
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
            return files, f"the host {self.host} cannot be found"
        if not association.is_established:
            return files, self._why_not(association)
        unsent, cause, remarks = [], "", Counter[str]()
        for path in files:
            try:
                status = association.send_c_store(path).get("Status")
            except RuntimeError:  # the association has ended
                status = None
            except (ValueError, OSError, AttributeError, InvalidDicomError):
                unsent.append(path)
                cause = cause or f"{path.name} is no readable MR image"
                continue
            if status is not None and code_to_category(status) == "Warning":
                remarks[_name_status(status)] += 1
            elif status is None or code_to_category(status) != "Success":
                unsent.append(path)
                cause = cause or ("it stopped answering" if status is None else f"it gave {_name_status(status)}")
        for remark, count in remarks.items():
            log.warning("%s stored %d images with the warning %s.", self.title, count, remark)
        if association.is_established:
            association.release()
        return unsent, cause

    def _why_not(self, association: Any) -> str:
        if association.is_rejected:
            reason = association.acceptor.primitive.reason_str
            return f"it rejected the title {self.title} or our own, {self.own_title} ({reason})"
        if association.rejected_contexts:
            return "it does not take MR images"
        return f"there is no answer at {self.host}:{self.port}"


def _name_status(status: int) -> str:
    from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS

    return f"status 0x{status:04X} ({STORAGE_SERVICE_CLASS_STATUS.get(status, ('', ''))[1] or 'no standard meaning'})"
