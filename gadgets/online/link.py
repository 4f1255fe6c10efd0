"""One connection, which one thread reads while another writes."""

import io
import math
import socket
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from gadgets.mrd.wire import Id, Message, Reader, pack
from gadgets.online import GADGETRON_PAUSE_S
from gadgets.pipeline.failures import as_input_error
from recon.errors import InputError, RunError
from recon.findings import log

LINGER_S = 2.0  # a peer that is still sending pauses for less


class PeerLostError(RunError):
    """Only a link raises this, and only of its own socket."""


class _TimedInput(io.RawIOBase):
    """A socket's timeout restarts with every byte, so only a deadline ends a trickle."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.deadline = math.inf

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
        self.wording: Callable[[InputError], str] = str  # of an error, for whoever reads it

    def send(self, kind: Id, body: object = None) -> None:
        data = pack(Message(kind, body))
        with self._sending:
            try:
                self.socket.sendall(data)
            except OSError as error:
                self.abort(socket.SHUT_WR)  # half a message may have gone out. What has arrived can still be read.
                raise PeerLostError(f"The other side went away ({error.strerror or 'timed out'}).") from None

    def expect_within(self, seconds: float) -> None:
        """From now on, reading fails once this time has passed."""
        self._input.deadline = time.monotonic() + seconds

    def say(self, level: str, text: str) -> None:
        """Add a line to a client's log. FIRE takes the level from the first eight characters, and needs the NUL."""
        with suppress(PeerLostError):
            self.send(Id.TEXT, f"{level:<8}phasecycle: {text}\0".encode())

    def abort(self, how: int = socket.SHUT_RDWR) -> None:
        with suppress(OSError):
            self.socket.shutdown(how)

    def report(self, error: Exception, rest: Iterable[object], to_gadgetron: bool) -> None:
        """Tell the operator of a failure. `rest` is the unread input, which must be taken for the text to arrive."""
        log.error("%s", told := as_input_error(error))
        if not to_gadgetron:
            self.say("ERROR", self.wording(told))
        with suppress(InputError):
            for _ in () if self.reader.broken else rest:
                pass
        if to_gadgetron:
            if self.reader.broken:
                self._read_until_quiet()
            time.sleep(GADGETRON_PAUSE_S)
            with suppress(PeerLostError):
                self.send(Id.ERROR, f"phasecycle: {told}".encode())

    def _read_until_quiet(self) -> None:
        """A garbled stream has no CLOSE to find, and an ERROR during the scan would crash Gadgetron's connection."""
        self.socket.settimeout(LINGER_S)
        with suppress(OSError):
            while self._stream.read1(1 << 20):
                pass

    def close(self) -> None:
        """Send CLOSE. Unread input would reset the connection and lose it, so some is read off first."""
        with suppress(OSError, PeerLostError):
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
