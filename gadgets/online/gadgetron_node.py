"""Run inside Gadgetron. The traps of the `gadgetron` package are all worked around here.

The package reads the configuration and the header. From there on its socket is read directly, since its
reader spins when the peer vanishes and takes an unknown message for the end of the scan.
"""

import logging
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from gadgets.mrd.header import Header
from gadgets.mrd.readouts import Readout
from gadgets.mrd.wire import Id
from gadgets.online.chains import request_inline
from gadgets.online.gadgetron_writer import check_writer, for_writer
from gadgets.online.link import Link, for_scanner
from gadgets.online.read_ahead import read_ahead
from gadgets.outputs.dicom.archive import Archive
from gadgets.outputs.dicom.folder import scan_name
from gadgets.pipeline.stream import Pipeline
from gadgets.runner.noise_store import keep_noise, kept_noise
from gadgets.settings import parse_settings


def handle(connection: Any, application: str) -> None:
    for chatty in ("numba", "h5py"):  # Gadgetron sets the root logger to DEBUG
        logging.getLogger(chatty).setLevel(logging.WARNING)
    link = Link(connection.socket.socket)
    connection.socket.close = link.close  # the package's own raises if the peer has gone

    def readouts() -> Iterator[Readout]:
        for message in link.reader:
            if message.id is Id.READOUT:
                yield message.body
            elif message.id is Id.IMAGE:  # another gadget's work
                link.send(Id.IMAGE, message.body)

    try:
        request, header = request_inline(connection.raw_bytes.config), Header(connection.raw_bytes.header)
        settings = parse_settings({"application": application}, request.settings)
        warnings = [*request.warnings, *(check_writer(header, settings) if settings.gadgetron_dicom_writer else ())]
        pipeline = Pipeline(header, settings, kept_noise(header.noise_id) if header.noise_id else None, warnings)
        with closing(read_ahead(readouts())) as ahead:
            _reconstruct(link, pipeline, ahead)
    except Exception as error:  # Gadgetron would pass an exception on as success
        link.report(error, link.reader, to_gadgetron=True)


def _reconstruct(link: Link, pipeline: Pipeline, readouts: Iterator[Readout]) -> None:
    header, settings, archive = pipeline.header, pipeline.settings, Archive.from_environment(scan_name())
    if archive:
        from gadgets.outputs.dicom.datasets import (  # slow to import, and each scan starts afresh
            DicomEncoder,
            file_bytes,
        )

        encoder = DicomEncoder(header)
    try:
        # NoiseAdjust swallows a noise measurement whole, so a stream with no readouts at all is normal here.
        with closing(pipeline.images(readouts, empty_ok=True)) as images:
            for image in for_scanner(images, settings, header):
                link.send(Id.IMAGE, for_writer(image) if settings.gadgetron_dicom_writer else image)
                if archive:
                    archive.save(image, file_bytes(encoder.dataset(image)))
    finally:  # an adjustment scan's noise is good even if its other readouts make no image
        if pipeline.noise and header.measurement_id:
            keep_noise(header.measurement_id, pipeline.noise)
    if archive:
        archive.check()
        archive.forward(whole=not pipeline.incomplete)
