import json
import resource
import signal
import socket
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gadgets.version import VERSION
from phasecycle.export.image_files import read_images
from tests.support.arrays import decibels, with_phase
from tests.support.programs import free_port, phasecycle, serving, wait_until
from tests.support.shots import acquire_shots, spokes
from tests.support.streams import TRUTH, plain, several_slices
from tests.support.wire import CLOSE, capture, configuration, converse, named, scan_bytes, sized

PLAIN = plain()
GOOD = named("auto") + scan_bytes(PLAIN)
START = named("auto") + sized(3, PLAIN.xml)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server")) as served:
        yield served


def works(server):
    replies = server.ask(GOOD)
    return replies.succeeded and decibels(replies.values("magnitude"), TRUTH) > 38


def test_a_query(server):
    replies = server.ask(capture("00_query.client_to_server"))
    assert (replies.ids, replies.text) == ([7, 4], VERSION)


@pytest.mark.parametrize("name", ["01_image", "02_dicom", "08_waveform", "09_partial_echo", "10_no_ids"])
def test_captured_clients(server, name):
    replies = server.ask(capture(f"{name}.client_to_server"))
    assert replies.ids == [1018 if name == "02_dicom" else 1022] * 2 + [4], replies.text


def test_the_clients_look_for_a_noise_scan_needs_no_header(server):
    chain = (
        "<gadgetronStreamConfiguration><gadget><classname>NoiseSummaryGadget</classname></gadget>"
        "</gadgetronStreamConfiguration>"
    )
    assert server.ask(sized(2, chain) + CLOSE).ids == [4]


def test_openrecon_parameters(server):
    message = json.dumps(
        {"version": "1.1.0", "parameters": {"config": "partial_fourier", "customconfig": "", "phaseCycling": "False"}}
    )
    replies = server.ask(named("openrecon") + scan_bytes(PLAIN, sized(5, message)))
    assert {"phase_cycling=off", "application=partial_fourier"} <= set(replies.images[0].meta["PhaseCycleSettings"])


def test_gadgetrons_connect_gets_errors_in_its_own_form(server):
    assert server.ask(configuration() + scan_bytes(PLAIN)).succeeded
    assert server.ask(configuration(solver="none") + scan_bytes(PLAIN)).ids == [8, 4]


def test_an_earlier_noise_measurement_is_used(server):
    noise = PLAIN.noise_scan(0.003).edited("<patientPosition>", "<measurementID>n1</measurementID><patientPosition>")
    dependency = (
        "<measurementDependency><dependencyType>Noise</dependencyType><measurementID>n1</measurementID>"
        "</measurementDependency>"
    )
    scan = PLAIN.edited("</protocolName>", f"</protocolName>{dependency}")
    assert server.ask(named("auto") + scan_bytes(noise)).ids == [4]
    separate, included, without = (
        server.ask(named("auto") + scan_bytes(s)).values("magnitude") for s in (scan, noise + PLAIN, PLAIN)
    )
    assert np.array_equal(separate, included) and not np.array_equal(separate, without)


def test_nothing_a_client_names_is_opened_or_imported(server, tmp_path):
    (tmp_path / "own.xml").write_text('<configuration><property name="seed" value="7"/></configuration>')
    replies = server.ask(named(str(tmp_path / "own.xml")) + scan_bytes(PLAIN))
    assert replies.images[0].meta["PhaseCycleSettings"] == "device=cpu"
    chain = (
        '<configuration><stream><external><execute name="this" target="s" type="python"/></external>'
        "</stream></configuration>"
    )
    assert (
        "not one of phasecycle's"
        in server.ask(sized(2, chain) + scan_bytes(PLAIN)).images[0].meta["PhaseCycleWarnings"]
    )
    assert "may not set" in server.ask(configuration(memory_limit_gib=999) + scan_bytes(PLAIN)).text


FAULTS = {
    "Message id 999": START + struct.pack("<H", 999) + bytes(100),
    "over the limit": named("auto") + struct.pack("<HI", 3, 2**32 - 1),
    "65535 channels": START + struct.pack("<H", 1008) + b"\xff" * 340,
    "before the header": named("auto") + GOOD[len(START) :],
    "radial_angles": named("auto") + scan_bytes(PLAIN.edited("cartesian", "radial")),
    "no readouts": START + CLOSE,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_bad_stream_is_answered_and_the_next_scan_works(server, cause):
    replies = server.ask(FAULTS[cause])
    assert replies.ids == [5, 4]
    assert replies.text.startswith("ERROR") and cause in replies.text
    assert works(server)


def test_cuts_anywhere(server, random):
    for cut in [
        0,
        1,
        2,
        1026,
        1029,
        len(START),
        len(START) + 100,
        len(GOOD) - 2,
        len(GOOD) - 1,
        *random.integers(len(GOOD), size=30),
    ]:
        assert server.ask(GOOD[:cut]).ids == [1022, 1022] * bool(cut >= len(GOOD) - 2) + [5, 4]
    with server.connect() as connection:  # gone without reading its images
        connection.sendall(GOOD)
    assert works(server)


def test_four_clients_at_once(server):
    scans = [named("auto") + scan_bytes(several_slices(n + 1)) for n in range(4)]
    with ThreadPoolExecutor(5) as pool:
        *together, bad = pool.map(server.ask, [*scans, GOOD[:-500]])
    assert not bad.succeeded
    for replies, scan in zip(together, scans, strict=True):
        np.testing.assert_array_equal(replies.values("magnitude"), server.ask(scan).values("magnitude"))


def test_stalled_and_surplus_clients(tmp_path):
    with serving(tmp_path, "--idle", 5, "--max-clients", 1) as server:
        stalled = server.connect()
        stalled.sendall(START)
        assert "busy" in server.ask(GOOD).text
        assert b"silent" in stalled.recv(1000)
        stalled.close()
        wait_until(lambda: works(server))


def test_a_scan_past_the_memory_limit_is_refused(tmp_path):
    with serving(tmp_path, "--set", "memory_limit_gib=0.0005") as server:
        in_turn = several_slices(30)
        assert "memory" in server.ask(named("auto") + scan_bytes(in_turn[np.argsort(in_turn.lines)])).text
        assert len(server.ask(named("auto") + scan_bytes(in_turn)).images) == 60  # finished slices make room


def test_a_full_disk_costs_no_image(tmp_path):
    def limit_files():  # writes past this size fail, as on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, resource.RLIM_INFINITY))

    PLAIN.reconstruct()  # fills the kernel cache
    with serving(
        tmp_path, "--spool", tmp_path / "spool", "--dicom", tmp_path / "dicom", preexec_fn=limit_files
    ) as server:
        replies = server.ask(GOOD)
        assert replies.ids == [1022, 1022, 5, 4] and "free space" in replies.text
        assert not [path for name in ("spool", "dicom") for path in (tmp_path / name).rglob("*") if path.is_file()]
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert works(server)
        assert len(list(tmp_path.rglob("*.dcm"))) == 2


def test_a_failed_scan_is_replayed_from_the_spool(tmp_path):
    with serving(tmp_path, "--spool", tmp_path / "spool") as server:
        assert not server.ask(named("auto") + scan_bytes(PLAIN.edited("<y>48</y>", "<y>9000</y>"))).succeeded
    (spooled,) = (tmp_path / "spool").iterdir()
    phasecycle("recon", spooled, "-o", tmp_path / "out.h5", "--set", "encoded_matrix=40,48,1")
    assert decibels(next(read_images(tmp_path / "out.h5")).pixels, TRUTH) > 38


def test_sigterm_lets_a_running_scan_finish(tmp_path):
    with serving(tmp_path) as server:
        connection = server.connect()
        connection.sendall(capture("00_query.client_to_server")[:-2] + GOOD[:5000])
        assert connection.recv(18 + len(VERSION), socket.MSG_WAITALL)
        server.process.send_signal(signal.SIGTERM)
        threading.Event().wait(0.5)
        assert converse(connection, GOOD[5000:]).succeeded
        assert server.process.wait(60) == 0


def test_send(server, tmp_path):
    raw, output = PLAIN.write(tmp_path / "raw.h5"), tmp_path / "out.h5"
    phasecycle(
        "send", raw, "-o", output, "--port", server.port, "--paced", "--set", "seed=3", "--dicom", tmp_path / "dicom"
    )
    magnitude, _ = read_images(output)
    assert decibels(magnitude.pixels, TRUTH) > 38 and "seed=3" in magnitude.meta["PhaseCycleSettings"]
    assert len(list(tmp_path.rglob("*.dcm"))) == 2
    run = phasecycle("send", raw, "-o", tmp_path / "none.h5", "--port", server.port, "--chain", "flow", status=1)
    assert "set counter" in run.stderr and not (tmp_path / "none.h5").exists()
    assert "Cannot reach" in phasecycle("send", raw, "-o", output, "--port", free_port(), status=2).stderr


@pytest.mark.parametrize(
    ("name", "end", "status", "says"),
    [
        ("01_image", None, 0, "Wrote 5 images"),
        ("02_dicom", None, 0, "Wrote 5 DICOM"),
        ("05_python_error", None, 1, "Errors received"),
        ("01_image", -2, 1, "without CLOSE"),
    ],
)
def test_send_understands_a_real_gadgetrons_replies(tmp_path, name, end, status, says):
    def replay():
        with listener.accept()[0] as connection, connection.makefile("rb") as source:
            source.read(len(GOOD))
            connection.sendall(capture(f"{name}.server_to_client")[:end])

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=replay, daemon=True).start()
        words = PLAIN.write(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5", "--port", listener.getsockname()[1]
        assert says in phasecycle("send", *words, status=status).stderr


def test_a_radial_scan_is_served_and_spooled_with_its_trajectories(tmp_path):
    raw = acquire_shots(with_phase(TRUTH), spokes(40, TRUTH.shape[1:])).write(tmp_path / "raw.h5")
    with serving(tmp_path, "--spool", tmp_path / "spool") as server:
        phasecycle("send", raw, "-o", tmp_path / "sent.h5", "--port", server.port)
    (spooled,) = (tmp_path / "spool").iterdir()
    phasecycle("recon", spooled, "-o", tmp_path / "again.h5")
    for name in ("sent.h5", "again.h5"):
        assert decibels(next(read_images(tmp_path / name)).values(), TRUTH) > 38
