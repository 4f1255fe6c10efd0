"""A warm MRD server: a thread per client, and a bound on how many."""

import ctypes
import gc
import itertools
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from gadgets.mrd.wire import Id
from gadgets.online.chains import request_inline
from gadgets.online.link import LINGER_S, Link
from gadgets.online.request import Site
from gadgets.online.session import Session
from recon.errors import InputError, RunError
from recon.findings import log

GREETING_S = 5.0  # a client sends its first messages as soon as it connects
SLOT_WAIT_S = LINGER_S + 1  # a client waits this long for a client slot, which an abandoned scan is about to give up
MOST_REFUSALS = 32  # clients being told at one time that the server is busy; each costs only a thread
FULL_COLLECTIONS = 8  # one in so many scans, while others run: it holds them up
_endings = itertools.count()


class Server:
    def __init__(self, site: Site, listener: socket.socket, max_clients: int, idle_s: float) -> None:
        self.site = site
        self.idle_s = idle_s
        self._listener = listener
        self._listener.settimeout(0.2)
        self._client_slots = threading.Semaphore(max_clients)
        self._refusals = threading.Semaphore(MOST_REFUSALS)
        self._threads: list[threading.Thread] = []
        self._sessions: set[Session] = set()
        self._stopping = threading.Event()
        self._hurrying = threading.Event()

    def stop(self) -> None:
        """Take no more clients; `run` returns once the running scans are done. A second call cuts them off."""
        (self._hurrying if self._stopping.is_set() else self._stopping).set()

    def run(self) -> None:
        with self._listener:
            while not self._stopping.is_set():
                try:
                    connection, _ = self._listener.accept()
                except TimeoutError:
                    continue
                except OSError as error:
                    log.warning("Could not accept a client (%s).", error.strerror)
                    self._stopping.wait(0.2)
                    continue
                connection.settimeout(self.idle_s)
                self._admit(connection)
        grace_ends = time.monotonic() + GREETING_S
        while any(thread.is_alive() for thread in self._threads) and not self._hurrying.wait(0.05):
            if time.monotonic() > grace_ends:
                self._cut_off(session for session in self._sessions.copy() if not session.has_readouts)
        if self._hurrying.is_set():
            self._cut_off(self._sessions.copy())
            time.sleep(LINGER_S)  # for their spools to close
            raise RunError("The server was stopped twice, so its running scans were cut off.")

    def _cut_off(self, sessions: Iterable[Session]) -> None:
        for session in sessions:
            session.link.abort()

    def _admit(self, connection: socket.socket) -> None:
        if self._client_slots.acquire(blocking=False):
            target = self._serve
        elif self._refusals.acquire(blocking=False):
            target = self._wait_or_refuse
        else:
            connection.close()
            return
        thread = threading.Thread(target=target, args=(connection,), name="phasecycle-client")
        self._threads = [*(old for old in self._threads if old.is_alive()), thread]
        thread.start()

    def _serve(self, connection: socket.socket) -> None:
        self._sessions.add(session := Session(Link(connection), self.site, self.idle_s))
        try:
            session.run()
        finally:
            self._sessions.discard(session)
            self._client_slots.release()
        try:
            session.forward()  # now that the scanner has been let go
        except InputError as error:
            log.error("%s", error)
        del session
        _return_memory(is_idle=not self._sessions)

    def _wait_or_refuse(self, connection: socket.socket) -> None:
        try:
            if not self._client_slots.acquire(timeout=SLOT_WAIT_S):
                return self._refuse(connection)
        finally:
            self._refusals.release()
        self._serve(connection)

    def _refuse(self, connection: socket.socket) -> None:
        link = Link(connection)
        try:
            # A Gadgetron node takes only ERROR, and its first message gives it away.
            connection.settimeout(GREETING_S)
            link.expect_within(GREETING_S)
            from_gadgetron = False
            with suppress(InputError):
                first = link.reader.next()
                from_gadgetron = first.id is Id.CONFIG and request_inline(first.body).from_gadgetron
            connection.settimeout(self.idle_s)
            link.expect_within(self.idle_s)
            busy = InputError("The server is busy with its limit of clients; try again later, or raise --max-clients.")
            link.report(busy, link.reader if from_gadgetron else (), from_gadgetron)
        finally:
            link.close()


def _return_memory(is_idle: bool) -> None:
    """A failure leaves cycles, which only a full collection finds. And glibc keeps freed memory per thread."""
    gc.collect(2 if is_idle or next(_endings) % FULL_COLLECTIONS == 0 else 1)
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
