"""The server's intake, memory and delay, over loopback."""

import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from benchmarks.measure import PHASECYCLE, Bench, Rows, memory_gib
from benchmarks.scaling import SLICES
from gadgets.mrd.readouts import Readout
from gadgets.mrd.wire import Id, Message, pack
from gadgets.online.link import Link
from phasecycle.scans import client
from phasecycle.simulate.scans import CASES, Simulation

Address = tuple[str, int]


@contextmanager
def serving(bench: Bench, command: str = PHASECYCLE) -> Iterator[tuple[Address, int]]:
    log, words = bench.folder / "server.log", [command, "serve", "--port", "0", "--set", f"device={bench.device}"]
    with log.open("w") as file, subprocess.Popen(words, stderr=file) as process:
        try:
            while not (listening := re.search(r"(?s)port (\d+).*The kernels are warm", log.read_text())):
                if process.poll() is not None:
                    raise RuntimeError(log.read_text())
                time.sleep(0.1)
            yield ("127.0.0.1", int(listening[1])), process.pid
        finally:
            process.kill()


def delay(address: Address, scan: Simulation, readouts: Iterable[Readout]) -> float:
    """Seconds from the last readout to the last image."""
    sent = []

    def timed() -> Iterator[Readout]:
        yield from readouts
        sent.append(time.monotonic())

    replies = client.exchange(address, client.opening("auto", {}, scan.header()), timed(), 600)
    return max(time.monotonic() for _ in replies) - sent[0]


def gadget(bench: Bench) -> Rows:
    """A slice that takes five seconds to scan: from its last readout to its last image, and to the end."""
    scan = CASES["partial_fourier"]
    with serving(bench) as (address, _):
        link = Link(socket.create_connection(address))
        image_s, end_s = _waits(link, scan, lambda: None)
    yield {"way": "warm server", "last image, s": image_s, "end, s": end_s}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        words = sys.executable, "-m", "gadgetron", str(listener.getsockname()[1]), "gadgets", "auto"
        with subprocess.Popen(words, stderr=subprocess.DEVNULL) as process:
            # Gadgetron passes CLOSE on only once the process has ended.
            image_s, end_s = _waits(Link(listener.accept()[0]), scan, process.wait)
    yield {"way": "gadget", "last image, s": image_s, "end, s": end_s}


def _waits(link: Link, scan: Simulation, until_ended: Callable[[], object]) -> tuple[float, float]:
    readouts = list(scan.readouts())
    link.send(Id.CONFIG, b"<configuration/>")
    link.send(Id.HEADER, scan.header())
    for readout in readouts:
        time.sleep(5 / len(readouts))
        link.send(Id.READOUT, readout)
    link.send(Id.CLOSE)
    sent = time.monotonic()
    last = max(time.monotonic() for message in link.reader if message.id is Id.IMAGE)
    link.release()
    until_ended()
    return last - sent, time.monotonic() - sent


def _intake_mb_s(address: Address, scan: Simulation) -> float:
    """Until the server answers a query that follows the readouts, so that buffers on the way do not count."""
    data = b"".join(pack(Message(Id.READOUT, readout)) for readout in scan.readouts())
    link = Link(socket.create_connection(address))
    for message in client.opening("auto", {}, scan.header()):
        link.send(*message)
    start = time.monotonic()
    link.socket.sendall(data)
    link.send(Id.QUERY, (1, b"gadgetron::version"))
    next(message for message in link.reader if message.id is Id.RESPONSE)
    seconds = time.monotonic() - start
    link.send(Id.CLOSE)
    if not any([message.id is Id.IMAGE for message in link.reader]):  # noqa: C419
        raise RuntimeError("The server sent no image.")
    link.release()
    return len(data) / 1e6 / seconds


def endurance(bench: Bench) -> Rows:
    """Good scans of three kinds, and clients that are cut off, garbled, refused, or gone before their images."""
    cases = [
        replace(CASES[name], shape=(1, 32, 40), coils=4, frames=2 if name == "flow" else 1)
        for name in ("partial_fourier", "water_fat", "flow")
    ]
    scans = [
        [Message(Id.HEADER, scan.header()), *(Message(Id.READOUT, one) for one in scan.readouts())] for scan in cases
    ]
    random, failed = np.random.default_rng(0), 0
    with serving(bench) as (address, process):
        for number in range(1, 1001):
            kind, messages = random.choice(["good", "good", "cut", "garbled", "refused", "gone"]), scans[number % 3]
            chain = f'{{"{"sede" if kind == "refused" else "seed"}": {number}, "config": "openrecon"}}'
            chain = chain if number % 2 else chain.replace("openrecon", "auto")
            data = b"".join(map(pack, [Message(Id.CONFIG, chain.encode()), *messages, Message(Id.CLOSE)]))
            cut = int(random.integers(len(data)))
            link = Link(socket.create_connection(address))
            with suppress(OSError):
                link.socket.sendall({"cut": data[:cut], "garbled": data[:cut] + b"\xff" * 400}.get(kind, data))
            if kind == "good":
                failed += Id.IMAGE not in [message.id for message in link.reader]
            link.release()
            if number % 200 == 0:
                time.sleep(1)
                yield {"connections": number, "MiB": 1024 * memory_gib("VmRSS", process), "good scans lost": failed}


def server(bench: Bench) -> Rows:
    with serving(bench) as (address, process):
        small = CASES["partial_fourier"]
        readouts = list(small.readouts())
        for number in range(1, 101):
            delay(address, small, readouts)
            if number in (10, 50, 100):
                time.sleep(0.5)
                yield {"measure": f"memory after {number} scans, MiB", "value": 1024 * memory_gib("VmRSS", process)}
        seconds = delay(address, SLICES, client.paced(list(SLICES.readouts()), SLICES.tr_ms))
        yield {"measure": "last image of 20 paced slices after the last readout, s", "value": seconds}
        volume = Simulation(shape=(64, 192, 256), coils=32, acceleration=3)
        yield {"measure": "intake of a 32-channel volume, MB/s", "value": _intake_mb_s(address, volume)}
        slices = replace(SLICES, coils=32, slices=8)
        yield {
            "measure": "intake of 32-channel slices while reconstructing, MB/s",
            "value": _intake_mb_s(address, slices),
        }
