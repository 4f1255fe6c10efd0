"""The command's log. One that is full, gone or never read must not cost a scan."""

import logging
import os
import select
import sys
from contextlib import suppress

from recon.findings import log

PATIENCE_S = 1.0  # with a server's log that nobody reads; the scanner is waiting


class Stderr(logging.Handler):
    """Looks stderr up anew each time, since a progress bar redirects it."""

    may_drop = False  # lines, rather than wait for a reader
    _is_stalled = False

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        line = f"{level}{self.format(record)}\n"
        with suppress(OSError, ValueError):
            for start in range(0, len(line), 1000):  # a pipe that has any room has that much
                if self.may_drop and not self._has_room():
                    return
                print(line[start : start + 1000], end="", file=sys.stderr, flush=True)

    def _has_room(self) -> bool:
        self._is_stalled = not select.select([], [sys.stderr], [], 0 if self._is_stalled else PATIENCE_S)[1]
        return not self._is_stalled


def start_log() -> None:
    log.addHandler(Stderr())
    log.setLevel(logging.INFO)


def as_server_log() -> None:
    for handler in log.handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        if isinstance(handler, Stderr):
            handler.may_drop = True


def end_log() -> None:
    """Python would exit with 120 over lines that it still cannot write."""
    try:
        if sys.stderr:  # else it was closed from the start
            sys.stderr.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
