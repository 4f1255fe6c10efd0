"""Start a gadget, and tell Gadgetron if that fails. Only the standard library is safe to import here."""

import logging
import struct
import time
from contextlib import suppress
from typing import Any

from gadgets.online import GADGETRON_PAUSE_S
from gadgets.own_recon import import_our_own_recon

ERROR_MESSAGE_ID = 8


def start(connection: Any, application: str) -> None:
    try:
        import_our_own_recon()
        from gadgets.online.session import run_as_gadget
    except Exception as error:  # Gadgetron would pass an exception on as success
        logging.getLogger("phasecycle").error("The gadget could not start.", exc_info=error)
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        _report(connection, f"phasecycle could not start ({cause}); run `phasecycle doctor` in Gadgetron's Python.")
    else:
        run_as_gadget(connection, application)


def _report(connection: Any, text: str) -> None:
    """The text arrives only if the input has been read to its end."""
    stream = connection.socket.socket.makefile("rb")

    def read(count: int) -> bytes:  # the package's own would spin if Gadgetron died
        if len(data := stream.read(count)) < count:
            raise EOFError
        return bytes(data)

    connection.socket.read = read
    with stream, suppress(Exception):
        for _ in connection:
            pass
    time.sleep(GADGETRON_PAUSE_S)
    with suppress(OSError):
        connection.socket.socket.sendall(struct.pack("<HQ", ERROR_MESSAGE_ID, len(text.encode())) + text.encode())
