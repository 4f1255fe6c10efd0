"""One connection, which one thread reads while another writes."""

import io
import logging
import math
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.wire import Id, Message, Reader, WireError, pack
from gadgets.online import GADGETRON_PAUSE_S
from gadgets.outputs.integers import IntegerScale
from gadgets.settings import Settings
from recon.errors import InputError

log = logging.getLogger("phasecycle")
LINGER_S = 2.0


class _TimedInput(io.RawIOBase):
    """A socket's timeout restarts with every byte, so only a deadline ends a trickle."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection, self.deadline = connection, math.inf

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if time.monotonic() > self.deadline:
            raise TimeoutError
        return self.connection.recv_into(buffer)


class Link:
    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._input = _TimedInput(connection)
        self._stream = io.BufferedReader(self._input, 1 << 18)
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

    def expect_within(self, seconds: float) -> None:
        """From now on, reading fails once this time has passed."""
        self._input.deadline = time.monotonic() + seconds

    def say(self, level: str, text: str) -> None:
        """Add a line to a client's log. FIRE takes the level from the first eight characters, and needs the NUL."""
        self.send(Id.TEXT, f"{level:<8}phasecycle: {text}\0".encode())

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
                self.say("ERROR", text)
            with suppress(InputError):
                for _ in () if isinstance(error, WireError) else rest:
                    pass
            if isinstance(error, WireError) and to_gadgetron:
                self._read_until_quiet()
            if to_gadgetron:
                time.sleep(GADGETRON_PAUSE_S)
                self.send(Id.ERROR, f"phasecycle: {text}".encode())

    def _read_until_quiet(self) -> None:
        """A garbled stream has no CLOSE to find, and an ERROR during the scan would crash Gadgetron's connection."""
        self.socket.settimeout(LINGER_S)
        with suppress(OSError):
            while self._stream.read1(1 << 20):
                pass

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
