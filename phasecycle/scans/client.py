"""Replay a scan to an MRD server."""

import json
import logging
import re
import socket
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from gadgets import BUILT_IN
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image, parse_meta
from gadgets.mrd.readouts import HEAD, TICK_MS, Kind, Readout, kind_of, route_of
from gadgets.mrd.wire import Id, Message, WireError
from gadgets.mrd.xmltext import parse_xml, printable
from gadgets.online.chains import shipped_chains
from gadgets.online.link import Link, PeerLostError
from gadgets.outputs.archive import Archive, scan_name
from gadgets.settings import known_name
from phasecycle.export.destinations import Destinations
from phasecycle.export.older_images import in_current_form
from recon.errors import InputError, RunError
from recon.findings import log
from recon.options import declared


def for_reading(chosen: dict[str, str]) -> dict[str, str]:
    """The settings that say how to read a file. The server may know others, and other applications."""
    wanted = {*declared(IntakeSettings), "venc_cm_s"}
    return {
        name: text
        for name, text in chosen.items()
        if known_name(name) in wanted or (known_name(name) == "application" and text.lower() in BUILT_IN)
    }


def opening(chain: str, settings: dict[str, str], document: bytes) -> list[Message]:
    """The messages before the readouts. Settings go inside the chain, where a real Gadgetron passes them on."""
    shipped = shipped_chains()
    known = shipped.get(chain) or shipped.get(f"{chain}.xml") or shipped.get(f"phasecycle_{chain}.xml")
    header = Message(Id.HEADER, document)
    own = Path(chain).is_file()
    parameters = (
        [Message(Id.TEXT, json.dumps({"version": "1.1.0", "parameters": settings}).encode())] if settings else []
    )
    if not own and not (known and settings):
        return [Message(Id.FILENAME, (known.name if known else chain).encode()), header, *parameters]
    root = parse_xml((known if known and not own else Path(chain)).read_bytes(), "chain")
    for node in root.iter("external"):
        configuration = node.find("configuration")
        configuration = ElementTree.SubElement(node, "configuration") if configuration is None else configuration
        for name, value in settings.items():
            ElementTree.SubElement(configuration, "property", name=name, value=value)
        parameters = []
    return [Message(Id.CONFIG, ElementTree.tostring(root)), header, *parameters]


def paced(readouts: Iterable[Readout], fallback_ms: float) -> Iterator[Readout]:
    """At the pace of the time stamps, or one per `fallback_ms` where there are none."""
    due = time.monotonic()
    last = 0
    for readout in readouts:
        stamp = int(np.frombuffer(readout.head, HEAD)["acquisition_time_stamp"][0])
        due += (min(max(stamp - last, 0) * TICK_MS, 10_000) if last else fallback_ms) / 1e3
        last = stamp
        time.sleep(max(0.0, due - time.monotonic()))
        yield readout


def exchange(
    address: tuple[str, int], start: list[Message], readouts: Iterable[Readout], timeout_s: float
) -> Iterator[Message]:
    """Yield the images and DICOM files that come back, then raise if anything went wrong."""
    try:
        link = Link(socket.create_connection(address, timeout_s))
    except OSError as error:
        reason = error.strerror or "timed out"
        raise InputError(
            f"Cannot reach {address[0]}:{address[1]} ({reason}); start the server, or check --host and --port."
        ) from None
    own_failures: list[Exception] = []
    sent_imaging = False
    answered = False

    def send_all() -> None:
        nonlocal sent_imaging
        try:
            for message in start:
                link.send(*message)
            for readout in readouts:
                link.send(Id.READOUT, readout)
                sent_imaging = sent_imaging or kind_of(route_of(readout.head)) is Kind.IMAGING
            link.send(Id.CLOSE)
        except PeerLostError:
            pass  # the reader finds out why
        except Exception as error:
            own_failures.append(error)
            link.abort()  # without CLOSE, so that the server does not take half a scan for a whole one
        watchdog.run()

    sender = threading.Thread(target=send_all, daemon=True)
    errors = []
    watchdog = threading.Timer(timeout_s, link.abort)
    link.socket.settimeout(None)
    sender.start()
    try:
        for kind, body in link.reader:
            if kind in (Id.IMAGE, Id.DICOM):
                answered = True
                yield Message(kind, body)
            elif kind in (Id.TEXT, Id.ERROR):
                text = printable(body.decode(errors="replace"), 2000)
                if kind is Id.ERROR or re.search(r"(^|\] )(ERROR|CRITICAL)", text):
                    errors.append(text)
                else:
                    level = logging.WARNING if text.startswith("WARNING") else logging.INFO
                    log.log(level, "The server says: %s", text.removeprefix("WARNING "))
    except WireError:
        errors.append("The connection ended without CLOSE, or --timeout ran out; see the server's log.")
    finally:
        watchdog.cancel()
        link.abort()
        sender.join()
        link.release()
    if own_failures:
        raise own_failures[0]
    if errors:
        raise RunError(f"The server failed: {errors[0]}")
    if sent_imaging and not answered:
        raise RunError("The server took the imaging data but sent no image; see its log, and the chain's writers.")


def save_replies(replies: Iterable[Message], header: Header, places: Destinations) -> None:
    """The server's own DICOM files go with ours, or else beside the output."""
    assert places.output
    archive = Archive((places.dicom or places.output.parent) / scan_name(), header, places.pacs)

    def images() -> Iterator[Image]:
        for count, (kind, body) in enumerate(replies, 1):
            if kind is Id.DICOM:
                file, _, attributes = body
                archive.save(f"{count:06d}", file)
                archive.aborted |= "PhaseCycleIncomplete" in parse_meta(attributes)
            else:
                yield in_current_form(body)

    places.save(header, images(), archive)
    if not places.dicom:
        archive.finish(whole=True)
