"""C-STORE with retries and time limits. Files are never deleted, so what could not be sent stays on disk."""

import logging
import re
import socket
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recon.errors import InputError, RunError
from recon.findings import log

TITLE = r"(?! +(?:@|$))[ -\[\]-~]{1,16}"  # any printable ASCII but a backslash, and not only spaces
DUPLICATE = 0x0111  # the PACS has this image already
SIZE_TAGS: Any = [
    "PixelData",
    "Rows",
    "Columns",
    "NumberOfFrames",
    "SamplesPerPixel",
    "BitsAllocated",
    "PhotometricInterpretation",
]
BUSY = 3  # the source of a rejection: congestion, or a limit of its own


@dataclass(frozen=True)
class Pacs:
    title: str
    host: str
    port: int
    own_title: str = "PHASECYCLE"
    retries: int = 3
    pause_s: float = 1.0  # doubles after each attempt
    patience_s: float = 30.0  # for each answer

    @classmethod
    def parse(cls, address: str, own_title: str, retries: int) -> "Pacs":
        match = re.fullmatch(rf"({TITLE})@\[?([\w.:-]+)\]?:(\d{{1,5}})", address, re.ASCII)
        if not match or not 0 < int(match[3]) <= 65535 or not re.fullmatch(TITLE, own_title):
            raise InputError(
                "The PACS address is malformed; give TITLE@HOST:PORT, with AE titles of up to 16 characters."
            )
        return cls(match[1], match[2], int(match[3]), own_title, retries)

    def store(self, files: Sequence[Path]) -> None:
        unsent = list(files)
        cause = ""
        for attempt in range(self.retries + 1):
            if unsent:
                time.sleep(self.pause_s * 2 ** (attempt - 1) if attempt else 0)
                with _Watchdog(self.patience_s) as watchdog:
                    unsent, cause = self._attempt(unsent, watchdog)
        if unsent:
            raise RunError(
                f"{len(unsent)} of {len(files)} images did not reach {self.title}, since {cause}, and stay in "
                f"{unsent[0].parent}; mend that, then send them with `phasecycle store`."
            )
        if files:
            log.info("Stored %d images at %s.", len(files), self.title)

    def _attempt(self, files: list[Path], watchdog: "_Watchdog") -> tuple[list[Path], str]:
        """The files that did not arrive, and why."""
        from pydicom import dcmread
        from pynetdicom.status import code_to_category

        try:
            association = self._associate(watchdog)
        except (OSError, UnicodeError):
            return files, f"the host {self.host} cannot be found"
        if not association.is_established:
            return files, self._why_not(association)
        unsent = []
        cause = ""
        remarks = Counter[str]()
        syntaxes = [context.transfer_syntax[0] for context in association.accepted_contexts]
        for number, path in enumerate(files):
            watchdog.restart()
            try:
                # The file's own bytes go out, unless the PACS wants another transfer syntax.
                is_agreed = _syntax_of_whole(path) in syntaxes
                answer = association.send_c_store(path if is_agreed else dcmread(path))
            except RuntimeError:  # the association has ended
                answer = {}
            except Exception:  # pydicom raises whatever a file leads it to
                unsent.append(path)
                cause = cause or f"{path.name} is truncated, or no MR image"
                continue
            if "Status" not in answer:
                association.abort()
                return unsent + files[number:], cause or "it stopped answering"
            if (category := code_to_category(answer.Status)) == "Warning" or answer.Status == DUPLICATE:
                remarks[_name_status(answer)] += 1
            elif category != "Success":
                unsent.append(path)
                cause = cause or f"it gave {_name_status(answer)}"
        for remark, count in remarks.items():
            log.warning("%s stored %d images with the warning %s.", self.title, count, remark)
        watchdog.restart()
        association.release()
        return unsent, cause

    def _associate(self, watchdog: "_Watchdog") -> Any:
        from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian, MRImageStorage
        from pynetdicom import AE, _config, evt

        logging.getLogger("pynetdicom").setLevel(logging.CRITICAL)  # its log can hold patient data
        _config.STORE_SEND_CHUNKED_DATASET = True  # despite its name, this module is the documented one
        _config.LOG_HANDLER_LEVEL = "none"
        entity = AE(self.own_title)
        entity.connection_timeout = self.patience_s / 3
        entity.acse_timeout = entity.dimse_timeout = self.patience_s
        for syntax in ExplicitVRLittleEndian, ImplicitVRLittleEndian:  # apart, or the PACS would choose between them
            entity.add_requested_context(MRImageStorage, syntax)
        handlers: Any = [(evt.EVT_CONN_OPEN, lambda event: watchdog.guard(event.assoc.dul.socket.socket))]
        return entity.associate(self.host, self.port, ae_title=self.title, evt_handlers=handlers)

    def _why_not(self, association: Any) -> str:
        if association.is_rejected:
            rejection = association.acceptor.primitive
            if rejection.result_source == BUSY:
                return f"it is busy ({rejection.reason_str})"
            return f"it rejected the title {self.title} or our own, {self.own_title} ({rejection.reason_str})"
        if association.rejected_contexts:
            return "it does not take MR images"
        return f"there is no answer at {self.host}:{self.port}"


class _Watchdog:
    """pynetdicom's own limits do not end a message that stalls or trickles, so its socket is shut from outside."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._connections = list[socket.socket]()
        self._ended = threading.Event()
        self.restart()

    def __enter__(self) -> "_Watchdog":
        threading.Thread(target=self._watch, name="phasecycle-pacs", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()

    def restart(self) -> None:
        self._deadline = time.monotonic() + self.seconds

    def guard(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each image waits for a delayed ACK
        connection.settimeout(self.seconds)
        self._connections.append(connection)

    def _watch(self) -> None:
        while (left := self._deadline - time.monotonic()) > 0:
            if self._ended.wait(left):
                return
        for connection in self._connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


def _syntax_of_whole(path: Path) -> Any:
    """Its transfer syntax. pydicom reads a file that ends within its pixels without a word."""
    from pydicom import dcmread
    from pydicom.pixels.utils import get_expected_length

    if len((image := dcmread(path, specific_tags=SIZE_TAGS)).PixelData) < get_expected_length(image):
        raise EOFError
    return image.file_meta.TransferSyntaxUID


def _name_status(answer: Any) -> str:
    """Without its ErrorComment, which may quote the patient's name."""
    from pydicom.datadict import keyword_for_tag
    from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS

    meaning = STORAGE_SERVICE_CLASS_STATUS.get(answer.Status, ("", ""))[1] or "no standard meaning"
    tags = answer.get("OffendingElement") or []
    names = ", ".join(keyword_for_tag(tag) or str(tag) for tag in ([tags] if isinstance(tags, int) else tags))
    return f"status 0x{answer.Status:04X} ({meaning})" + (f" for {names}" if names else "")
