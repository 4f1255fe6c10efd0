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
from gadgets.online.link import Link, for_scanner
from gadgets.online.read_ahead import read_ahead
from gadgets.pipeline import Pipeline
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
        settings = parse_settings({"application": application}, request_inline(connection.raw_bytes.config).settings)
        pipeline = Pipeline(Header(connection.raw_bytes.header), settings)
        # NoiseAdjust swallows a noise measurement whole, so a stream with no readouts at all is normal here.
        with closing(read_ahead(readouts())) as ahead, closing(pipeline.images(ahead, empty_ok=True)) as images:
            for image in for_scanner(images, settings, pipeline.header):
                link.send(Id.IMAGE, image)
    except Exception as error:  # Gadgetron would pass an exception on as success
        link.report(error, link.reader, to_gadgetron=True)
