"""Read a large file's samples on many threads, straight into their place.

h5py reads arrays of variable length on one thread, under Python's lock, and into a buffer for each. HDF5 keeps them in
global heaps, whose form is simple and fixed. Whatever is not found exactly where that form puts it is left to h5py.
"""

import mmap
import os
from contextlib import suppress
from typing import Any

import numpy as np

from gadgets.mrd.readouts import HEAD

REFERENCE = np.dtype([("length", "<u4"), ("heap", "<u8"), ("index", "<u4")])
OBJECT_HEAD = np.dtype([("index", "<u2"), ("unused", "V6"), ("size", "<u8")])
HEAP_HEAD_BYTES = 16
MOST_PIECES = 300  # in one call; each takes three buffers, and systems allow 1024
WIDEST_GAP = 1 << 16  # bytes that are read and dropped, rather than skipped by another call
FIELDS = "traj", "data"


class Heaps:
    """Where each readout's trajectory and samples lie. Raises `OSError` or `ValueError` for any other kind of table."""

    def __init__(self, table: Any, file: int) -> None:
        self.file, kind = file, table.id.get_type()
        places = {kind.get_member_name(i).decode(): kind.get_member_offset(i) for i in range(kind.get_nmembers())}
        if table.id.get_create_plist().get_nfilters() or any(
            table.dtype[name].metadata["vlen"] != "<f4" for name in FIELDS
        ):
            raise ValueError("The table is compressed, or of other numbers.")
        fields = {"head": (table.dtype["head"], places["head"])} | {name: (REFERENCE, places[name]) for name in FIELDS}
        row = np.dtype(
            {
                "names": list(fields),
                "formats": [f for f, _ in fields.values()],
                "offsets": [o for _, o in fields.values()],
                "itemsize": kind.get_size(),
            }
        )
        chunks: list[Any] = []
        table.id.chunk_iter(chunks.append)
        (each,), count = table.chunks, len(table)
        if [chunk.chunk_offset[0] for chunk in chunks] != list(range(0, count, each)):
            raise ValueError("Some rows were never written.")
        rows = np.zeros((len(chunks), each), row)
        self._read(np.array([chunk.byte_offset for chunk in chunks]), rows.view("u1").reshape(len(chunks), -1))
        rows = rows.ravel()[:count]
        self.heads, self.references = rows["head"].astype(HEAD), np.stack([rows[name] for name in FIELDS])
        self.starts = _starts(self.references)

    def arrays(self, field: int, first: int, last: int) -> np.ndarray:
        """(row, value) of rows that are equally long."""
        references = self.references[field, first:last]
        values = _own_pages(last - first, int(references["length"][0]))
        if values.size:
            found = self._read(self.starts[field, first:last], values.view("u1"))
            if (found["index"] != references["index"]).any() or (found["size"] != values[0].nbytes).any():
                raise ValueError("The heap holds other objects too.")
        return values

    def _read(self, starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Fill the rows of bytes from these places. Returns what lies just before each."""
        before, order, size = np.zeros(len(starts), OBJECT_HEAD), np.argsort(starts), targets.shape[1]
        heads, rows, spare = (
            before.view("u1").data,
            targets.reshape(-1).data,
            memoryview(bytearray(WIDEST_GAP)),
        )
        head = OBJECT_HEAD.itemsize
        buffers: list[memoryview] = []
        begin = end = 0
        for row, start in zip(order.tolist(), starts[order].tolist(), strict=True):
            if not (buffers and 0 <= start - end <= WIDEST_GAP and len(buffers) < 3 * MOST_PIECES):
                self._fill(buffers, begin, end)
                buffers, begin, end = [], start - head, start - head
            if start - end >= head:
                buffers += spare[: start - end - head], heads[row * head : (row + 1) * head]
            else:
                buffers.append(spare[: start - end])
            buffers.append(rows[row * size : (row + 1) * size])
            end = start + size
        self._fill(buffers, begin, end)
        return before

    def _fill(self, buffers: list[memoryview], begin: int, end: int) -> None:
        if buffers and os.preadv(self.file, buffers, begin) != end - begin:
            raise ValueError("The file is truncated.")


def _starts(references: np.ndarray) -> np.ndarray:
    """Of each object's values, if a heap holds only these objects, in the order of their indices."""
    flat = references.ravel()
    order = np.lexsort([flat["index"], flat["heap"]])
    heaps, lengths = flat["heap"][order].astype("i8"), flat["length"][order].astype("i8")
    sizes = (OBJECT_HEAD.itemsize + (4 * lengths + 7) // 8 * 8) * (flat["index"][order] > 0)
    earlier = np.cumsum(sizes) - sizes
    starts = np.empty(len(flat), "i8")
    starts[order] = heaps + HEAP_HEAD_BYTES + earlier - earlier[np.searchsorted(heaps, heaps)] + OBJECT_HEAD.itemsize
    return starts.reshape(references.shape)


def _own_pages(rows: int, length: int) -> np.ndarray:
    """Float32 that go back to the system when freed, which those of a thread's own heap may not."""
    if not rows * length:
        return np.zeros((rows, length), "f4")
    pages = mmap.mmap(-1, 4 * rows * length, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    with suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, "f4").reshape(rows, length)
