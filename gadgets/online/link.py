"""One connection, which one thread reads while another writes."""

import logging
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from gadgets.mrd.header import Header
from gadgets.mrd.images import Image, IntegerScale
from gadgets.mrd.wire import Id, Message, Reader, WireError, pack
from gadgets.settings import Settings
from recon.errors import InputError

log = logging.getLogger("phasecycle")
GADGETRON_PAUSE_S = 0.2  # an earlier ERROR races with Gadgetron's sending thread, and can crash it
LINGER_S = 2.0


class Link:
    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._stream = connection.makefile("rb", buffering=1 << 18)
        self.reader = Reader(self._stream)
        self._sending = threading.Lock()

    def send(self, kind: Id, body: object = None) -> None:
        data = pack(Message(kind, body))
        with self._sending:
            try:
                self.socket.sendall(data)
            except OSError:
                self.abort()  # half a message may have gone out, and the reading thread must wake
                raise

    def abort(self) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def report(self, error: BaseException, rest: Iterable[object], to_gadgetron: bool) -> None:
        """Tell the operator of a failure. `rest` is the unread input, which must be taken for the text to arrive."""
        if isinstance(error, InputError):
            text = str(error)
            log.error("%s", text)
        elif isinstance(error, OSError):
            log.error("The other side went away (%s).", error.strerror or "timed out")
            return
        else:
            text = f"Internal error ({type(error).__name__}); the log has the details. Please report it."
            log.error("Internal error.", exc_info=error)
        with suppress(OSError):
            if not to_gadgetron:
                self.send(Id.TEXT, f"ERROR   phasecycle: {text}".encode())
            with suppress(InputError):
                for _ in () if isinstance(error, WireError) else rest:
                    pass
            if to_gadgetron:
                time.sleep(GADGETRON_PAUSE_S)
                self.send(Id.ERROR, f"phasecycle: {text}".encode())

    def close(self) -> None:
        """Send CLOSE. Unread input would reset the connection and lose it, so some is read off first."""
        with suppress(OSError):
            self.send(Id.CLOSE)
            self.socket.shutdown(socket.SHUT_WR)
            self.socket.settimeout(LINGER_S)
            deadline = time.monotonic() + LINGER_S
            while not self.reader.closed and time.monotonic() < deadline and self.socket.recv(1 << 20):
                pass
        self.release()

    def release(self) -> None:
        self._stream.close()
        self.socket.close()


def for_scanner(images: Iterable[Image], settings: Settings, header: Header) -> Iterable[Image]:
    return images if settings.pixel_type == "float32" else map(IntegerScale(header.bits_stored), images)
