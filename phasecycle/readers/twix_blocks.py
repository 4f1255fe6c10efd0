"""Walk through a Siemens measurement block by block. twixtools' own reader keeps kilobytes for each."""

import struct
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gadgets.mrd.limits import check_readout

# Bits of EvalInfoMask.
END = 1 << 0
SYNC_DATA = 1 << 5
NOISE = 1 << 25
LENGTH_BITS = (1 << 25) - 1  # of FlagsAndDMALength
TABLE_BYTES = 10_240
ENTRY_WORDS = 19


class TwixReadout(NamedTuple):
    """One readout's header, and where its channels lie."""

    mdh: bytes
    mask: int  # its EvalInfoMask
    samples: int
    channels: int
    start: int
    channel: np.dtype  # a channel's own header, and its samples

    def read(self, file: BinaryIO) -> np.ndarray:
        """(channel,) records with an `id` and `samples`."""
        file.seek(self.start)
        return np.frombuffer(file.read(self.channels * self.channel.itemsize), self.channel, self.channels)


@cache
def _layouts(is_vb: bool) -> tuple[np.dtype, np.dtype]:
    """Of a readout's header, and of a channel's."""
    from twixtools.mdh_def import Channel_header, Scan_header, VB17_header

    return np.dtype(VB17_header if is_vb else Scan_header), np.dtype(VB17_header if is_vb else Channel_header)


@lru_cache(16)
def _channel(is_vb: bool, samples: int) -> np.dtype:
    head: Any = _layouts(is_vb)[1]
    fields: Any = {"id": ("<u2", head.fields["ChannelId"][1]), "samples": (("<c8", (samples,)), head.itemsize)}
    return np.dtype(fields)


class TwixMeasurement(NamedTuple):
    start: int
    end: int
    is_vb: bool  # the older form: one measurement, and a whole header before each channel

    def heads_of(self, blocks: Iterable[TwixReadout]) -> np.ndarray:
        """With the fields that twixtools names."""
        return np.frombuffer(b"".join(block.mdh for block in blocks), _layouts(self.is_vb)[0])

    def blocks(self, file: BinaryIO) -> Iterator[TwixReadout]:
        """Raises `EOFError` or `InputError` where the file makes no sense."""
        head: Any = _layouts(self.is_vb)[0]
        size = head.itemsize
        sizes = struct.Struct(f"<I{head.fields['EvalInfoMask'][1] - 4}xQHH")
        file.seek(self.start)
        at = self.start + int.from_bytes(file.read(4), "little")
        while at + size <= self.end:
            file.seek(at)
            mdh = file.read(size)
            length, mask, samples, channels = sizes.unpack_from(mdh)
            if mask & END:
                return
            if mask & SYNC_DATA:
                at += max(length & LENGTH_BITS, size)
                continue
            check_readout(channels, samples)
            start = at if self.is_vb else at + size
            channel = _channel(self.is_vb, samples)
            at = start + channels * channel.itemsize
            if at > self.end:
                raise EOFError
            yield TwixReadout(mdh, mask, samples, channels, start, channel)


def measurements_in(file: BinaryIO) -> list[TwixMeasurement]:
    size = file.seek(0, 2)
    file.seek(0)
    if (table := file.read(TABLE_BYTES))[:4] != bytes(4):
        return [TwixMeasurement(0, size, True)]
    count = int.from_bytes(table[4:8], "little")
    entries = np.frombuffer(table, "<u8", ENTRY_WORDS * count, 8).reshape(count, -1)[:, 1:3].tolist()
    # A length may be left at 0.
    found = [TwixMeasurement(start, start + length if length else size, False) for start, length in entries]
    if any(not TABLE_BYTES <= one.start < one.end <= size for one in found):
        raise EOFError
    return found
