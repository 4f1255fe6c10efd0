"""Keep taking readouts from a connection while the earlier ones are being sorted."""

import threading
from collections import deque
from collections.abc import Generator, Iterable

from gadgets.mrd.readouts import Readout

MOST_BYTES = 256 << 20
OVERHEAD_BYTES = 1000  # of a readout's header and Python objects


def _bytes_of(readout: Readout) -> int:
    return readout.data.nbytes + (0 if readout.trajectory is None else readout.trajectory.nbytes) + OVERHEAD_BYTES


def read_ahead(readouts: Iterable[Readout], most_bytes: int = MOST_BYTES) -> Generator[Readout, None, None]:
    """The same readouts, and then the source's error if it had one. Once closed, it has let go of the source."""
    waiting: deque[Readout | BaseException | None] = deque()
    changed, held, stopped = threading.Condition(), 0, False

    def may_go_on() -> bool:
        return stopped or held < most_bytes

    def fill() -> None:
        nonlocal held
        end = None
        try:
            for readout in readouts:
                with changed:
                    waiting.append(readout)
                    held += _bytes_of(readout)
                    changed.notify()
                    changed.wait_for(may_go_on)
                    if stopped:
                        return
        except BaseException as error:
            end = error
        with changed:
            waiting.append(end)
            changed.notify()

    filler = threading.Thread(target=fill, name="phasecycle-read-ahead", daemon=True)
    filler.start()
    try:
        while True:
            with changed:
                changed.wait_for(lambda: waiting)
                if (entry := waiting.popleft()) is None:
                    return
                if isinstance(entry, BaseException):
                    raise entry
                held -= _bytes_of(entry)
                changed.notify()
            yield entry
    finally:
        with changed:
            stopped = True
            changed.notify()
        filler.join()
