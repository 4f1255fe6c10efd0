"""The server image's health check: the server must answer an MRD CLOSE with one."""

import os
import socket
import sys

CLOSE = b"\x04\x00"
with socket.create_connection(("127.0.0.1", int(os.environ.get("PHASECYCLE_PORT", 9002))), timeout=20) as link:
    link.sendall(CLOSE)
    sys.exit(not link.makefile("rb").read().endswith(CLOSE))
