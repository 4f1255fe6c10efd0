"""The MRD streaming protocol. Every length is checked before anything is allocated."""

import math
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gadgets.mrd.images import IMAGE_HEAD, PIXEL_TYPES, Image, parse_meta
from gadgets.mrd.limits import TEXT_BYTES, check_readout
from gadgets.mrd.readouts import HEAD, Readout, check_uncompressed, sizes_of, trajectory_of
from recon.errors import InputError

IMAGE_BYTES = 256 << 20  # a float volume of 400 cubed
WAVEFORM_BYTES = 16 << 20  # hours of an ECG


class Id(IntEnum):
    FILENAME = 1
    CONFIG = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    READOUT = 1008
    DICOM = 1018
    IMAGE = 1022
    WAVEFORM = 1026


class Message(NamedTuple):
    id: Id
    body: Any = None


class WireError(InputError):
    """The stream is cut or garbled. Messages carry no overall length, so nothing after this can be read."""


class Reader:
    """Messages from a buffered binary stream, up to and including CLOSE."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.closed = False
        self.broken = False

    def __iter__(self) -> Iterator[Message]:
        while not self.closed:
            yield self.next()

    def next(self) -> Message:
        self.broken = True  # until the message proves whole
        try:
            message = self._parse(self._number("<H"))
        except TimeoutError:
            raise WireError(
                "The other side fell silent, or sent too slowly, for too long; send the scan again."
            ) from None
        except OSError as error:
            raise WireError(f"The connection failed ({error.strerror}); send the scan again.") from None
        except InputError as error:
            raise error.as_kind(WireError) from None
        self.closed = message.id is Id.CLOSE
        self.broken = False
        return message

    def _bytes(self, count: int, most: int = TEXT_BYTES) -> bytes:
        if count > most:
            raise WireError(f"A message claims {count} bytes, over the limit of {most}; check the sender.")
        data: bytes = self.stream.read(count)
        if len(data) < count:
            raise WireError("The stream is truncated: it ended without a CLOSE message; send the scan again.")
        return data

    def _number(self, layout: str) -> int:
        return int(struct.unpack(layout, self._bytes(struct.calcsize(layout)))[0])

    def _parse(self, number: int) -> Message:
        match number:
            case Id.READOUT:
                head = self._bytes(HEAD.itemsize)
                samples, channels, dimensions = sizes_of(head)
                check_readout(channels, samples)
                check_uncompressed(head)
                trajectory = trajectory_of(np.frombuffer(self._bytes(4 * samples * dimensions), "<f4"), samples)
                data = np.frombuffer(self._bytes(8 * samples * channels, IMAGE_BYTES), "<c8")
                return Message(Id.READOUT, Readout(head, data.reshape(channels, samples), trajectory))
            case Id.CLOSE:
                return Message(Id.CLOSE)
            case Id.FILENAME:
                return Message(Id.FILENAME, self._bytes(1024).partition(b"\0")[0])
            case Id.CONFIG | Id.HEADER | Id.TEXT:
                return Message(Id(number), self._bytes(self._number("<I")))
            case Id.ERROR:
                return Message(Id.ERROR, self._bytes(self._number("<Q")))
            case Id.QUERY | Id.RESPONSE:
                correlation = self._number("<8xQ" if number == Id.QUERY else "<Q")
                return Message(Id(number), (correlation, self._bytes(self._number("<Q"))))
            case Id.WAVEFORM:
                samples, channels = struct.unpack_from("<HH", self._bytes(40), 28)
                self._bytes(4 * samples * channels, WAVEFORM_BYTES)
                return Message(Id.WAVEFORM)
            case Id.IMAGE:
                return Message(Id.IMAGE, self._image())
            case Id.DICOM:
                file = self._bytes(self._number("<I"), IMAGE_BYTES)
                name, attributes = (self._bytes(self._number("<Q")) for _ in range(2))
                return Message(Id.DICOM, (file, name, attributes))
        raise WireError(f"Message id {number} is not one that phasecycle reads; send MRD version 1 readouts.")

    def _image(self) -> Image:
        head = np.frombuffer(self._bytes(IMAGE_HEAD.itemsize), IMAGE_HEAD).reshape(()).copy()
        meta = parse_meta(self._bytes(self._number("<Q")))
        shape = int(head["channels"]), *head["matrix_size"].tolist()[::-1]
        if (kind := PIXEL_TYPES.get(int(head["data_type"]))) is None or 0 in shape:
            raise WireError("An image has no pixels or an unknown pixel type; check the sender.")
        pixels = np.frombuffer(self._bytes(math.prod(shape) * kind.itemsize, IMAGE_BYTES), kind).reshape(shape)
        return Image(head, pixels[0, 0] if shape[:2] == (1, 1) else pixels, meta)


def pack(message: Message) -> bytes:
    number = struct.pack("<H", message.id)
    body = message.body
    match message.id:
        case Id.READOUT:
            points = np.zeros((0, 0)) if body.trajectory is None else body.trajectory
            head = body.head[:176] + struct.pack("<H", points.shape[1]) + body.head[178:]  # announces what follows
            return b"".join([number, head, points.astype("<f4").tobytes(), body.data.tobytes()])
        case Id.CLOSE:
            return number
        case Id.FILENAME:
            return number + struct.pack("1023sx", body)
        case Id.CONFIG | Id.HEADER | Id.TEXT:
            return number + _sized("<I", body)
        case Id.ERROR:
            return number + _sized("<Q", body)
        case Id.QUERY | Id.RESPONSE:
            return number + struct.pack("<8xQ" if message.id is Id.QUERY else "<Q", body[0]) + _sized("<Q", body[1])
        case Id.IMAGE:
            head, attributes = body.serialised()
            return b"".join([number, head.tobytes(), _sized("<Q", attributes), body.pixels.tobytes()])
        case Id.DICOM:
            file, name, attributes = body
            return number + _sized("<I", file) + _sized("<Q", name) + _sized("<Q", attributes)
    raise ValueError(f"{message.id.name} messages are not sent.")


def _sized(layout: str, data: bytes) -> bytes:
    return struct.pack(layout, len(data)) + data
