"""A PACS on loopback, and a bad link to it."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

from pydicom.uid import MRImageStorage
from pynetdicom import AE, StoragePresentationContexts, build_context, evt


@contextmanager
def archive(status=0, title=None, is_busy=False, syntax=None):
    """A PACS on loopback, and the list of what it was sent."""
    entity, stored = AE(title or "ARCHIVE"), []
    entity.supported_contexts = [build_context(MRImageStorage, syntax)] if syntax else StoragePresentationContexts
    entity.require_called_aet = bool(title)
    entity._maximum_associations = 0 if is_busy else 10  # its setter takes no 0
    handlers = [(evt.EVT_C_STORE, lambda event: stored.append(event.dataset) or status)]
    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    try:
        yield f"ARCHIVE@127.0.0.1:{server.server_address[1]}", stored
    finally:
        server.shutdown()


@contextmanager
def stalling(address, count, trickles):
    """The address of a relay that passes on `count` bytes of the replies, and then none or a trickle."""
    ended = threading.Event()

    def forward(source, target, left):
        with suppress(OSError):
            while not ended.is_set() and (data := source.recv(max(min(left, 1 << 16), 1))):
                if left <= 0:
                    time.sleep(0.4)
                target.sendall(data if left > 0 or trickles else b"")
                left -= len(data)

    def relay():
        with listener.accept()[0] as near, socket.create_connection(("127.0.0.1", address.split(":")[1])) as far:
            threading.Thread(target=forward, args=(near, far, 1 << 30), daemon=True).start()
            forward(far, near, count)
            ended.wait()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, daemon=True).start()
        try:
            yield f"ARCHIVE@127.0.0.1:{listener.getsockname()[1]}"
        finally:
            ended.set()
