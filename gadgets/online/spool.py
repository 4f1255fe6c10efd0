"""Keep a scan's raw stream on disk, so that `phasecycle recon` can replay it."""

import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from gadgets.mrd.wire import Id, Message, pack
from recon.findings import log


class Spool:
    """A spool that cannot be written is given up: the scan matters more."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self._path = folder and folder / f"{name}.incomplete.mrd"
        self._file: BinaryIO | None = None
        self._whole = False

    def write(self, message: Message) -> None:
        if self._path is None or message.id not in (Id.HEADER, Id.READOUT, Id.CLOSE):
            return
        try:
            if self._file is None and message.id is Id.HEADER:
                self._file = open(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")  # noqa: SIM115
            if self._file:
                self._file.write(pack(message))
                self._whole = message.id is Id.CLOSE
        except OSError as error:
            self._give_up(error)

    def close(self, aborted: bool) -> None:
        """A cut stream is ended properly, so that it can be replayed. It, or an aborted scan, stays `incomplete`."""
        if self._path is None or self._file is None:
            return
        try:
            if not self._whole:
                self._file.write(pack(Message(Id.CLOSE)))
            self._file.close()
            name = self._path.name.replace(".incomplete", "") if self._whole and not aborted else self._path.name
            log.info("Spooled the raw data as %s.", self._path.replace(self._path.with_name(name)).name)
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        log.warning("This scan is not spooled (%s); make room in the spool folder.", error.strerror)
        with suppress(OSError):
            if self._file and self._path:
                self._path.unlink()
                self._file.close()
        self._path = None
