"""Walk through a Siemens measurement block by block. twixtools' own reader keeps kilobytes for each."""

import ctypes
from collections.abc import Iterator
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

    mdh: Any
    start: int
    channel: np.dtype  # a channel's own header, and its samples

    def read(self, file: BinaryIO) -> np.ndarray:
        """(channel,) records with an `id` and `samples`."""
        file.seek(self.start)
        count = self.mdh.UsedChannels
        return np.frombuffer(file.read(count * self.channel.itemsize), self.channel, count)


class TwixMeasurement(NamedTuple):
    start: int
    end: int
    is_vb: bool  # the older form: one measurement, and a whole header before each channel

    def blocks(self, file: BinaryIO) -> Iterator[TwixReadout]:
        """Raises `EOFError` or `InputError` where the file makes no sense."""
        from twixtools.mdh_def import Channel_header, Scan_header, VB17_header

        of_readout, of_channel = (VB17_header, VB17_header) if self.is_vb else (Scan_header, Channel_header)
        size = ctypes.sizeof(of_readout)
        skipped = ctypes.sizeof(of_channel)
        file.seek(self.start)
        at = self.start + int.from_bytes(file.read(4), "little")
        while at + size <= self.end:
            file.seek(at)
            mdh = of_readout.from_buffer_copy(file.read(size))
            if mdh.EvalInfoMask & END:
                return
            if mdh.EvalInfoMask & SYNC_DATA:
                at += max(mdh.FlagsAndDMALength & LENGTH_BITS, size)
                continue
            check_readout(mdh.UsedChannels, mdh.SamplesInScan)
            fields = {"id": ("<u2", of_channel.ChannelId.offset), "samples": (("<c8", (mdh.SamplesInScan,)), skipped)}
            block = TwixReadout(mdh, at + size * (not self.is_vb), np.dtype(fields))  # type: ignore[call-overload]
            if (at := block.start + mdh.UsedChannels * block.channel.itemsize) > self.end:
                raise EOFError
            yield block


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
