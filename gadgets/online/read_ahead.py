"""Keep taking readouts from a connection while the earlier ones are being sorted."""

import queue
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from gadgets.mrd.readouts import Readout
from gadgets.pipeline.stream import Room

MOST_BYTES = 256 << 20  # seconds of a scanner's fastest stream
OVERHEAD_BYTES = 1000  # of a readout's header and Python objects


def _bytes_of(readout: Readout) -> int:
    return readout.data.nbytes + (0 if readout.trajectory is None else readout.trajectory.nbytes) + OVERHEAD_BYTES


def read_ahead(readouts: Iterable[Readout], most_bytes: int = MOST_BYTES) -> Generator[Readout, None, None]:
    """The same readouts, and then the source's error if it had one. Once closed, it has let go of the source."""
    waiting: queue.SimpleQueue[Readout | None] = queue.SimpleQueue()
    room = Room(most_bytes)

    def fill() -> None:
        for readout in readouts:
            waiting.put(readout)
            room.take(_bytes_of(readout))
            if not room.wait():
                return

    with ThreadPoolExecutor(1, "phasecycle-read-ahead") as thread, closing(room):
        filling = thread.submit(fill)
        filling.add_done_callback(lambda _: waiting.put(None))
        for readout in iter(waiting.get, None):
            room.take(-_bytes_of(readout))
            yield readout
        filling.result()
