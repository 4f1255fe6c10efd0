"""A peer that speaks MRD through the ismrmrd package and struct, not through phasecycle."""

import io
import socket
import struct
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import ismrmrd
import numpy as np

CLOSE = struct.pack("<H", 4)


def capture(name):
    return (Path(__file__).parents[1] / "captures" / f"{name}.bin").read_bytes()


def sized(number, text):
    return struct.pack("<HI", number, len(text.encode())) + text.encode()


def named(chain):
    return struct.pack("<H1024s", 1, chain.encode())


def configuration(**settings):
    properties = "".join(f"<property name={name!r} value={str(value)!r}/>" for name, value in settings.items())
    return sized(2, f"<configuration>{properties}</configuration>")


def after_configuration(recorded):
    return recorded[6 + int.from_bytes(recorded[2:6], "little") :]


def scan_bytes(stream, after_header=b""):
    readouts = b"".join(struct.pack("<H", 1008) + head + data.tobytes() for head, data, _ in stream.readouts())
    return sized(3, stream.xml) + after_header + readouts + CLOSE


@dataclass
class Replies:
    ids: list = field(default_factory=list)
    images: list = field(default_factory=list)
    files: list = field(default_factory=list)
    text: str = ""
    warnings: list = field(default_factory=list)  # lines for the scanner's log, which `ids` and `text` leave out

    def of(self, role):
        return [image for image in self.images if image.meta["PhaseCycleRole"] == role]

    def values(self, role):
        def physical(image):
            slope = image.meta.get("RescaleSlope") or image.meta.get("PhaseCycleIntensityScale") or 1
            return image.data[0, 0] * float(slope) + float(image.meta.get("RescaleIntercept", 0))

        return np.array([physical(image) for image in self.of(role)])

    @property
    def succeeded(self):
        return self.ids[-1:] == [4] and bool(self.images or self.files) and not self.text


def parse(data):
    source, replies = io.BytesIO(data), Replies()

    def block(width):
        return source.read(int.from_bytes(source.read(width), "little"))

    while number := int.from_bytes(source.read(2), "little"):
        replies.ids.append(number)
        if number == 1022:
            replies.images.append(ismrmrd.Image.deserialize_from(source.read))
        elif number == 1018:
            replies.files.append(block(4))
            block(8), block(8)
        elif number != 4:
            source.read(8 * (number == 7))
            text = block({5: 4, 7: 8, 8: 8}[number]).decode()
            if number == 5 and text.startswith("WARNING"):
                replies.warnings.append(text)
                replies.ids.pop()
            else:
                replies.text += text
    return replies


def converse(connection, data):
    """Send everything, and read until the other side closes."""

    def send():
        with suppress(OSError):
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)

    connection.settimeout(300)
    sender, received = threading.Thread(target=send), b""
    sender.start()
    with connection, suppress(ConnectionResetError):
        while piece := connection.recv(1 << 20):
            received += piece
        sender.join()
    return parse(received)
