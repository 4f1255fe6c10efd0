"""One client of the server, from its first message to CLOSE."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.header import Header
from gadgets.mrd.readouts import Readout
from gadgets.mrd.wire import Id, Message, WireError
from gadgets.mrd.xmltext import decode_text
from gadgets.online.chains import Request, is_json, request_by_name, request_inline, with_parameters
from gadgets.online.gadgetron_writer import check_writer, for_writer
from gadgets.online.link import Link, for_scanner
from gadgets.online.read_ahead import read_ahead
from gadgets.online.spool import Spool
from gadgets.outputs.dicom.archive import Archive
from gadgets.outputs.dicom.datasets import DicomEncoder, file_bytes
from gadgets.outputs.dicom.folder import DicomFolder, scan_name
from gadgets.outputs.dicom.pacs import Pacs
from gadgets.pipeline.stream import Pipeline
from gadgets.runner.noise_store import KEPT_NOISE_SCANS
from gadgets.settings import Settings, canonical_name, parse_settings
from gadgets.version import VERSION
from recon.backends.memory import machine_memory
from recon.errors import InputError

log = logging.getLogger("phasecycle")
SLOWEST_MESSAGE = 1.5  # times the longest silence
MOST_JSON_MESSAGES = 8
SERVER_ONLY = {"scheduler", "memory_limit_gib", "working_memory_gib"}


@dataclass
class Site:
    """What all sessions share."""

    settings: dict[str, str] = field(default_factory=dict)
    spool: Path | None = None
    dicom: Path | None = None
    pacs: Pacs | None = None
    longest_scan_s: float = 4 * 3600
    noise_scans: OrderedDict[str, NoiseScan] = field(default_factory=OrderedDict)
    running: set[Pipeline] = field(default_factory=set)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Session:
    def __init__(self, link: Link, site: Site, idle_s: float) -> None:
        self.link, self.site, self.idle_s, self.name = link, site, idle_s, scan_name()
        self.request = Request()
        self.spool = Spool(site.spool, self.name)
        self.archive = Archive(site.dicom / self.name, site.pacs) if site.dicom else None
        self._pipeline: Pipeline | None = None
        self._whole = False

    def run(self) -> None:
        messages = self._messages()
        try:
            self._serve(messages)
        except Exception as error:
            self.link.report(error, messages, self.request.from_gadgetron)
        finally:
            self.spool.close(aborted=bool(self._pipeline and self._pipeline.incomplete))
            self._pipeline = None  # frees its readouts
            self.link.close()

    def forward(self) -> None:
        """Send the DICOM files on, once the scanner has been let go."""
        try:
            if self.archive:
                self.archive.forward(self._whole)
        except InputError as error:
            log.error("%s", error)

    def _messages(self) -> Iterator[Message]:
        """The client's messages, less the queries, which may come at any time."""
        deadline = time.monotonic() + self.site.longest_scan_s
        self.link.expect_within(SLOWEST_MESSAGE * self.idle_s)
        for message in self.link.reader:
            if time.monotonic() > deadline:
                raise WireError("The scan has outlasted the server's time limit; send it faster, or from a file.")
            self.spool.write(message)
            if message.id is Id.QUERY:
                self.link.send(Id.RESPONSE, (message.body[0], _answer(message.body[1])))
            else:
                yield message
            if message.id not in (Id.QUERY, Id.TEXT):  # chatter alone must not hold a seat
                self.link.expect_within(SLOWEST_MESSAGE * self.idle_s)

    def _serve(self, messages: Iterator[Message]) -> None:
        document, first, texts = None, Message(Id.CLOSE), []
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
            elif message.id is not Id.WAVEFORM:
                first = message
                break
        for text in texts:  # they override the chain, whichever came first
            self.request = with_parameters(self.request, text)
        if document is not None:
            self._reconstruct(Header(document), self._settings(), chain([first], messages))
        elif first.id is not Id.CLOSE:  # a query, or the client's look for a noise scan, ends without a header
            raise InputError("Data came before the header; send the chain, the header and then the readouts.")

    def _settings(self) -> Settings:
        if forbidden := SERVER_ONLY & {canonical_name(name) for name in self.request.settings}:
            raise InputError(
                f"A client may not set {', '.join(sorted(forbidden))}; pass it to `phasecycle serve --set`."
            )
        return parse_settings(self.site.settings, self.request.settings)

    def _reconstruct(self, header: Header, settings: Settings, messages: Iterator[Message]) -> None:
        site = self.site
        warnings = [*self.request.warnings, *(check_writer(header, settings) if self._feeds_writer(settings) else ())]
        pipeline = self._pipeline = Pipeline(header, settings, site.noise_scans.get(header.noise_id), warnings)
        if not self.request.from_gadgetron:  # there, any TEXT ends the chain
            pipeline.on_warning = partial(self.link.say, "WARNING")
        with site.lock:
            site.running.add(pipeline)
        try:
            with closing(read_ahead(self._readouts(messages, pipeline))) as readouts:
                self._answer_with_images(pipeline, readouts)
        finally:
            with site.lock:
                site.running.discard(pipeline)
                if pipeline.noise and header.measurement_id:
                    site.noise_scans[header.measurement_id] = pipeline.noise
                    if len(site.noise_scans) > KEPT_NOISE_SCANS:
                        site.noise_scans.popitem(last=False)
        if not (pipeline.finished_units or pipeline.noise or self.request.from_gadgetron):
            raise InputError("The scan holds no readouts; check that the right measurement was sent.")
        self._whole = not pipeline.incomplete
        ending = "Finished" if self._whole else "Ended incomplete"
        log.info("%s scan %s: %d slices or volumes.", ending, self.name, pipeline.finished_units)

    def _feeds_writer(self, settings: Settings) -> bool:
        return settings.gadgetron_dicom_writer and self.request.from_gadgetron

    def _readouts(self, messages: Iterator[Message], pipeline: Pipeline) -> Iterator[Readout]:
        # Reconstruction needs room too, so all buffers together get half the memory.
        allowed = (pipeline.settings.memory_limit_gib or 0) * 2**30 or machine_memory() / 2
        for message in messages:
            if message.id is Id.READOUT:
                with self.site.lock:
                    sizes = [other.planner.buffer.nbytes for other in self.site.running]
                if sum(sizes) > allowed and pipeline.planner.buffer.nbytes >= max(sizes):
                    raise InputError(
                        "The server's memory limit is reached, and this scan is the largest; "
                        "send it again later, or raise memory_limit_gib."
                    )
                yield message.body
            elif message.id in (Id.CONFIG, Id.FILENAME) or (message.id is Id.TEXT and is_json(message.body)):
                raise InputError("Settings came after the first readout, too late to apply; send them before it.")
            elif message.id is Id.IMAGE and self.request.from_gadgetron:
                self.link.send(Id.IMAGE, message.body)
            elif message.id is Id.IMAGE:
                raise InputError("The client sent images, not raw data; set its emitter to raw.")

    def _answer_with_images(self, pipeline: Pipeline, readouts: Iterator[Readout]) -> None:
        encoder, feeds_writer = DicomEncoder(pipeline.header), self._feeds_writer(pipeline.settings)
        with closing(pipeline.images(readouts, empty_ok=True)) as images:
            for image in for_scanner(images, pipeline.settings, pipeline.header):
                file = file_bytes(encoder.dataset(image)) if self.archive or self.request.dicom else b""
                if self.request.dicom:
                    self.link.send(Id.DICOM, (file, DicomFolder.name_of(image).encode(), image.serialised()[1]))
                else:
                    self.link.send(Id.IMAGE, for_writer(image) if feeds_writer else image)
                if self.archive:
                    self.archive.save(image, file)
        if self.archive:
            self.archive.check()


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
