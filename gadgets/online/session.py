"""One scan over a connection, from the first message to CLOSE. The server and the gadget both run it."""

import gc
import logging
import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import chain
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.readouts import LAST_IN_MEASUREMENT, Kind, Readout, kind_of, route_of
from gadgets.mrd.wire import Id, Message, WireError
from gadgets.mrd.xmltext import decode_text
from gadgets.online.chains import is_json, request_by_name, request_inline, with_parameters
from gadgets.online.gadgetron_writer import check_writer
from gadgets.online.link import Link
from gadgets.online.noise_store import keep_noise, noise_for
from gadgets.online.open_recon import (
    check_text_field,
    error_for_operator,
    findings_for_operator,
    without_slips,
)
from gadgets.online.peer import OpenReconPeer, Peer
from gadgets.online.request import Request, Site
from gadgets.online.spool import Spool
from gadgets.outputs.archive import Archive, scan_name
from gadgets.pipeline.caller import Caller
from gadgets.pipeline.delivery import Output, deliver
from gadgets.pipeline.failures import noting, raise_all
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.read_ahead import read_ahead
from gadgets.pipeline.stream import Pipeline
from gadgets.version import VERSION
from recon.backends.limits import machine_memory
from recon.comparison import load_kernels
from recon.errors import InputError
from recon.findings import log

SLOWEST_MESSAGE = 1.5  # times the longest silence
LONGEST_SCAN_S = 4 * 3600  # no patient lies longer
MOST_JSON_MESSAGES = 8  # a client has one, and may repeat it
READ_AHEAD_BYTES = 256 << 20  # seconds of a scanner's fastest stream
READOUT_OVERHEAD_BYTES = 1000  # its header, and Python's objects

_running: set[Planner] = set()


class Session:
    def __init__(self, link: Link, site: Site, idle_s: float = math.inf) -> None:
        self.link = link
        self.site = site
        self.idle_s = idle_s
        self.name = scan_name()
        self.request = Request()
        self.spool = Spool(site.spool, self.name)
        self.archive: Archive | None = None
        self.has_readouts = self._has_images = self._aborted = False

    def run(self, opening: Iterable[Message] = ()) -> None:
        """`opening` are the messages that have been read already."""
        messages = chain(opening, self._messages())
        failures: list[Exception] = []
        try:
            with noting(failures):
                self._serve(messages)
            # Gadgetron ends the process at CLOSE. The scan may be whole although its client has gone.
            if self.site.is_gadget:
                with noting(failures):
                    self.forward()
            raise_all(failures)
        except Exception as error:
            self.link.wording = error_for_operator if self.request.from_open_recon else str
            self.link.report(error, messages, self._to_gadgetron)
        finally:
            self.spool.close(self._aborted)
            self.link.close()

    def forward(self) -> None:
        if self.archive and (why := self.archive.forward()):
            log.warning("%s", why)

    @property
    def _to_gadgetron(self) -> bool:
        return self.site.is_gadget or self.request.from_gadgetron

    def _messages(self) -> Iterator[Message]:
        """The client's messages, less the queries, which may come at any time."""
        deadline = time.monotonic() + LONGEST_SCAN_S
        self.link.expect_within(SLOWEST_MESSAGE * self.idle_s)
        for message in self._up_to_close():
            if time.monotonic() > deadline:
                raise InputError(
                    "The scan has outlasted the server's time limit",
                    remedy="send it faster, or from a file",
                    code="time_limit",
                )
            self.spool.write(message)
            if message.id is Id.QUERY:
                self.link.send(Id.RESPONSE, (message.body[0], _answer(message.body[1])))
            else:
                yield message
            if message.id not in (Id.QUERY, Id.TEXT):  # chatter alone must not hold a client slot
                self.link.expect_within(SLOWEST_MESSAGE * self.idle_s)

    def _up_to_close(self) -> Iterator[Message]:
        """A client that dies after the measurement's last readout has sent all that matters."""
        is_whole = False
        try:
            for message in self.link.reader:
                if message.id is Id.READOUT and kind_of(route := route_of(message.body.head)) is Kind.IMAGING:
                    is_whole = bool(route.flags & LAST_IN_MEASUREMENT)
                yield message
        except WireError:
            if not is_whole:
                raise
            log.warning("The connection ended without CLOSE, but after the measurement's last readout.")
            yield Message(Id.CLOSE)

    def _serve(self, messages: Iterator[Message]) -> None:
        document = None
        first = Message(Id.CLOSE)
        texts = []
        for message in messages:
            if message.id is Id.FILENAME:
                self.request = request_by_name(decode_text(message.body))
            elif message.id is Id.CONFIG:
                self.request = request_inline(message.body)
            elif message.id is Id.HEADER:
                document = message.body
            elif message.id is Id.TEXT:
                texts += [message.body] if is_json(message.body) else []
                if len(texts) > MOST_JSON_MESSAGES:
                    raise InputError("The client keeps sending JSON messages; send one, before the readouts.")
            elif message.id is Id.IMAGE and not self._to_gadgetron:
                self._has_images = True
            elif message.id is not Id.WAVEFORM:
                first = message
                break
        for text in texts:  # they override the chain, whichever came first
            self.request = with_parameters(self.request, text)
        if document is not None:
            self._reconstruct(Header(document), chain([first], messages))
        elif first.id is not Id.CLOSE:  # a query, or the client's look for a noise scan, ends without a header
            raise InputError("Data came before the header; send the chain, the header and then the readouts.")

    def _reconstruct(self, header: Header, messages: Iterator[Message]) -> None:
        if self.request.from_open_recon:
            self.request = without_slips(self.request, self.site)
        check_text_field(self.request.settings)
        settings = self.site.settings_for(self.request)
        feeds_writer = settings.gadgetron_dicom_writer and self._to_gadgetron
        is_console = self.request.from_open_recon
        # In Gadgetron, any TEXT ends the chain.
        on_warning = (lambda text: None) if self._to_gadgetron else partial(self.link.say, "WARNING")
        caller = Caller(
            findings=[*self.request.findings, *(check_writer(header, settings) if feeds_writer else ())],
            takes_noise_alone=True,
            forgives_settings=is_console,
            reworded=findings_for_operator if is_console else list,
            on_warning=on_warning,
        )
        planner = Planner(header, settings, noise_for(header), caller)
        pipeline = Pipeline(planner)
        as_dicom = self.request.dicom and not self.site.is_gadget
        peer = (OpenReconPeer if is_console else Peer)(self.link, header, settings, as_dicom, feeds_writer, on_warning)
        outputs: list[Output] = [peer]
        if self.site.dicom:
            outputs.append(archive := Archive(self.site.dicom / self.name, header, self.site.pacs))
            self.archive = archive
        _running.add(planner)
        try:
            with (
                closing(read_ahead(self._readouts(messages, planner), _bytes_of, READ_AHEAD_BYTES)) as readouts,
                closing(pipeline.images(readouts)) as images,
            ):
                deliver(images, outputs)
        finally:
            _running.discard(planner)
            self._aborted = bool(planner.incomplete)
            if (
                planner.buffer.own_noise and header.measurement_id
            ):  # it is good even if the other readouts make no image
                keep_noise(header.measurement_id, planner.buffer.own_noise, header)
        if self._has_images and not self.has_readouts:
            raise InputError("The client sent images, not raw data; set its emitter to raw.")
        # NoiseAdjust swallows a noise measurement whole, so behind Gadgetron a stream without readouts is normal.
        if not (pipeline.solved_slices or planner.buffer.own_noise or self._to_gadgetron or self.request.noise_only):
            raise InputError("The scan holds no readouts; check that the right measurement was sent.")
        ending = "Ended incomplete" if self._aborted else "Finished"
        log.info("%s scan %s: %d slices or volumes.", ending, self.name, pipeline.solved_slices)

    def _readouts(self, messages: Iterator[Message], planner: Planner) -> Iterator[Readout]:
        # Reconstruction needs room too, so all buffers together get half the memory.
        allowed = (planner.settings.memory_limit_gib or 0) * 2**30 or machine_memory() / 2
        for message in messages:
            if message.id is Id.READOUT:
                self.has_readouts = True
                own, *others = (one.buffer.nbytes for one in (planner, *_running - {planner}))
                if own + sum(others) > allowed and own >= max(others, default=0) and not self.site.is_gadget:
                    raise InputError(
                        "The server's memory limit is reached, and this scan is the largest",
                        remedy="send it again later, or raise memory_limit_gib",
                        code="memory_limit",
                    )
                if not self.request.noise_only or kind_of(route_of(message.body.head)) is Kind.NOISE:
                    yield message.body
            elif message.id in (Id.CONFIG, Id.FILENAME) or (message.id is Id.TEXT and is_json(message.body)):
                raise InputError("Settings came after the first readout, too late to apply; send them before it.")
            elif message.id is Id.IMAGE and self._to_gadgetron:  # another gadget's work
                self.link.send(Id.IMAGE, message.body)
            elif message.id is Id.IMAGE:  # such as a scanner's coil maps
                self._has_images = True


def _bytes_of(readout: Readout) -> int:
    trajectory_bytes = 0 if readout.trajectory is None else readout.trajectory.nbytes
    return readout.data.nbytes + trajectory_bytes + READOUT_OVERHEAD_BYTES


def _answer(query: bytes) -> bytes:
    answers = {
        b"gadgetron::version": VERSION,
        b"gadgetron::build": f"phasecycle {VERSION}",
        b"gadgetron::info": f"phasecycle {VERSION}",
        b"gadgetron::info::memory": str(machine_memory()),
        b"gadgetron::info::python": "1",
        b"gadgetron::info::matlab": "0",
    }
    return answers.get(query, "Unknown query").encode()


def run_as_gadget(connection: Any, application: str) -> None:
    """The `gadgetron` package has read the configuration and the header. From there on its socket is read directly,
    since its reader spins when the peer vanishes and takes an unknown message for the end of the scan.
    """
    for chatty in ("numba", "h5py"):  # Gadgetron sets the root logger to DEBUG
        logging.getLogger(chatty).setLevel(logging.WARNING)
    link = Link(connection.socket.socket)
    connection.socket.close = link.close  # the package's own raises if the peer has gone
    try:
        site = Site.of_gadget(application)
    except InputError as error:  # Gadgetron would pass an exception on as success
        return link.report(error, link.reader, to_gadgetron=True)
    opening = [Message(Id.CONFIG, connection.raw_bytes.config), Message(Id.HEADER, connection.raw_bytes.header)]
    # A gadget's process is new, and the scan is the time to spare.
    with ThreadPoolExecutor(1, "phasecycle-warm") as beside:
        beside.submit(load_kernels)
        Session(link, site).run(opening)
    gc.freeze()  # the client's CLOSE waits for this process to end, and a last collection takes a second
