"""Run inside Gadgetron. The traps of the `gadgetron` package are all worked around here.

The package reads the configuration and the header. From there on its socket is read directly, since its
reader spins when the peer vanishes and takes an unknown message for the end of the scan.
"""

import logging
from typing import Any

from gadgets.mrd.wire import Id, Message
from gadgets.online.link import Link
from gadgets.online.session import Session
from gadgets.runner.request import Site
from recon.errors import InputError


def handle(connection: Any, application: str) -> None:
    for chatty in ("numba", "h5py"):  # Gadgetron sets the root logger to DEBUG
        logging.getLogger(chatty).setLevel(logging.WARNING)
    link = Link(connection.socket.socket)
    connection.socket.close = link.close  # the package's own raises if the peer has gone
    try:
        site = Site.of_gadget(application)
    except InputError as error:  # Gadgetron would pass an exception on as success
        return link.report(error, link.reader, to_gadgetron=True)
    Session(link, site).run(
        [Message(Id.CONFIG, connection.raw_bytes.config), Message(Id.HEADER, connection.raw_bytes.header)]
    )
