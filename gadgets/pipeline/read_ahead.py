"""Keep taking items from a source on another thread, while the earlier ones are being used."""

import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor

from recon.generics import Item


def read_ahead(
    source: Iterable[Item], bytes_of: Callable[[Item], int], most_bytes: float
) -> Generator[Item, None, None]:
    """The same items, and then the source's error if it had one. Once closed, it has let go of the source.

    The source is held back while `most_bytes` wait or are in use, lest a fast one fill the memory.
    """
    waiting: queue.SimpleQueue[Item | None] = queue.SimpleQueue()
    changed = threading.Condition()
    held_bytes = 0
    is_closed = False

    def fill() -> None:
        nonlocal held_bytes
        for item in source:
            with changed:
                changed.wait_for(lambda: is_closed or held_bytes < most_bytes)  # noqa: B023  The latest count is meant.
                if is_closed:
                    return
                held_bytes += bytes_of(item)
            waiting.put(item)

    with ThreadPoolExecutor(1, "phasecycle-read") as thread:
        filling = thread.submit(fill)
        filling.add_done_callback(lambda _: waiting.put(None))
        try:
            for item in iter(waiting.get, None):
                yield item
                with changed:
                    held_bytes -= bytes_of(item)
                    changed.notify()
        finally:
            with changed:
                is_closed = True
                changed.notify()
        filling.result()
