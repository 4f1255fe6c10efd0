"""Open the server's port. This comes before any slow import, since a scanner does not wait long for it."""

import socket

from recon.errors import InputError


def listen(host: str, port: int) -> socket.socket:
    """Clients can connect and send from now on; the system holds their bytes until they are accepted."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}:{port} ({error.strerror}); choose another --host or --port."
        ) from None
