"""Run the command, the server and the gadget as their users do."""

import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from tests.support.wire import converse

PHASECYCLE = str(Path(sys.executable).with_name("phasecycle"))


def phasecycle(*words, status=0, **options):
    run = subprocess.run([PHASECYCLE, *map(str, words)], capture_output=True, text=True, timeout=600, **options)
    assert run.returncode == status, run.stderr
    assert "Traceback" not in run.stderr
    return run


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Served:
    def __init__(self, process, log):
        self.process, self.log = process, log
        self.port = int(wait_until(lambda: re.search(r"127.0.0.1 port (\d+)", log.read_text()) or process.poll())[1])

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port))

    def ask(self, data):
        return converse(self.connect(), data)


@contextmanager
def serving(folder, *words, **options):
    log = folder / "server.log"
    command = [PHASECYCLE, "serve", "--port", "0", "--no-warm", "--set", "device=cpu", *map(str, words)]
    with log.open("w") as file, subprocess.Popen(command, stderr=file, **options) as process:
        try:
            yield Served(process, log)
        finally:
            process.kill()
    assert "Traceback" not in log.read_text()
    assert "Secret" not in log.read_text()


@contextmanager
def gadget(target, **options):
    """Start the process as Gadgetron does, and take its connection."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        command = [sys.executable, "-m", "gadgetron", str(listener.getsockname()[1]), "gadgets", target]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, **options) as process:
            try:
                yield listener.accept()[0]
                assert process.communicate(timeout=120)[0] == b""  # stdout can be Gadgetron's data stream
            finally:
                process.kill()


def ask_gadget(target, data, **options):
    with gadget(target, **options) as connection:
        return converse(connection, data)
