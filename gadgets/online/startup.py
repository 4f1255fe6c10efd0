"""Start a gadget, and tell Gadgetron if that fails. Only the standard library is safe to import here."""

import importlib.util
import logging
import os
import struct
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from gadgets.online import GADGETRON_PAUSE_S

ERROR_MESSAGE_ID = 8


def start(connection: Any, application: str) -> None:
    try:
        _import_our_own_recon()
        from gadgets.online.session import run_as_gadget
    except Exception as error:  # Gadgetron would pass an exception on as success
        logging.getLogger("phasecycle").error("The gadget could not start.", exc_info=error)
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        _report(connection, f"phasecycle could not start ({cause}); run `phasecycle doctor` in Gadgetron's Python.")
    else:
        run_as_gadget(connection, application)


def _import_our_own_recon() -> None:
    """`python -m gadgetron` puts the working folder first on the path, and a physicist's often holds a recon.py."""
    installed = Path(__file__).resolve().parents[2]
    with suppress(FileNotFoundError):  # the working folder may be gone
        if Path.cwd().resolve() != installed:
            sys.path[:] = [entry for entry in sys.path if entry not in ("", ".", os.getcwd())]
    if "recon" not in sys.modules:  # Gadgetron's own folder of modules, on PYTHONPATH, may hold one too
        spec = importlib.util.spec_from_file_location("recon", installed / "recon" / "__init__.py")
        assert spec and spec.loader
        sys.modules["recon"] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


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
