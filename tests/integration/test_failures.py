"""Every failure must reach the operator, and no half scan the PACS."""

import os
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from xml.etree import ElementTree

import numpy as np
import pytest

from gadgets.mrd.header import Header
from gadgets.online.chains import shipped_chains
from gadgets.settings import parse_settings
from recon import InputError
from tests.support.arrays import blobs, with_phase
from tests.support.pacs import archive
from tests.support.programs import ask_gadget, phasecycle, serving, wait_until
from tests.support.streams import TRUTH, acquire, flag, plain, several_slices
from tests.support.wire import CLOSE, configuration, named, scan_bytes, sized

PLAIN, FULL = plain(), acquire(with_phase(TRUTH))
CINE = acquire(np.stack([with_phase(TRUTH)] * 3)[:, None, None])
ABORTED = {
    "only lines 0-37 of 0-47": FULL[:38],
    "only lines 10-47 of 0-47": FULL[:9:-1].changed(flags=0),
    "only 2 of 3 slices": several_slices(3)[: 2 * len(PLAIN.data)],
    "only 2 of 3 frames": CINE[:96],
    "in slice 1, only lines": several_slices(2, FULL)[:86],
    "its last readouts are missing": PLAIN.changed(flags=np.where(PLAIN.lines == 12, flag("FIRST_IN_SLICE"), 0)),
    "far fewer lines": CINE[:126],
}
COMPRESSED = PLAIN.changed(flags=np.uint64(1 << 53))


@pytest.mark.parametrize("missing", ABORTED)
def test_an_aborted_scan_is_called_incomplete(missing, caplog):
    last = ABORTED[missing].reconstruct()[-1]
    for text in (caplog.text, last.meta["PhaseCycleWarnings"][0], last.text("ImageComments")):
        assert "incomplete" in text
        assert missing in text


@pytest.mark.parametrize(
    "stream",
    [
        PLAIN.changed(flags=0),
        FULL[:38].changed(flags=flag("LAST_IN_SLICE")),
        CINE[:96].changed(flags=flag("LAST_IN_MEASUREMENT")),
    ],
    ids=["partial Fourier without flags", "the far side left out", "fewer frames than declared"],
)
def test_a_scan_that_ended_is_not(stream):
    assert "incomplete" not in stream.reconstruct().warnings


def test_an_abort_before_the_centre_is_named_in_the_refusal():
    with pytest.raises(InputError, match="incomplete"):
        FULL[:30:2].reconstruct()


@pytest.mark.slow
def test_an_aborted_scan_is_kept_from_the_pacs(tmp_path):
    aborted = ABORTED["only 2 of 3 slices"]
    with archive() as (address, stored):
        outputs = "--dicom", tmp_path / "dicom", "--pacs", address
        with serving(tmp_path, "--spool", tmp_path / "spool", *outputs) as server:
            assert "incomplete" in server.ask(named("auto") + scan_bytes(aborted)).warnings[0]
            wait_until(lambda: "kept from ARCHIVE" in server.log.read_text())
            (spooled,) = (tmp_path / "spool").iterdir()
            assert spooled.name.endswith(".incomplete.mrd")
            for command in (["recon"], ["send", "--port", server.port]):
                run = phasecycle(*command, spooled, "-o", tmp_path / "out.h5", *outputs, status=1)
                assert "kept from ARCHIVE" in run.stderr
        environment = os.environ | {"PHASECYCLE_DICOM_DIR": str(tmp_path / "own"), "PHASECYCLE_PACS": address}
        assert ask_gadget("auto", configuration() + scan_bytes(aborted), env=environment).succeeded
        assert not stored
        assert ask_gadget("auto", configuration() + scan_bytes(PLAIN), env=environment).succeeded
        assert len(stored) == 2
    assert len(list(tmp_path.glob("own/*/*.dcm"))) == 6


def test_a_recon_py_in_the_working_folder_does_not_shadow_the_package(tmp_path):
    (tmp_path / "recon.py").write_text("raise SystemExit")
    assert ask_gadget("auto", configuration() + scan_bytes(PLAIN), cwd=tmp_path).succeeded


def test_a_start_up_error_reaches_gadgetron(tmp_path):
    (tmp_path / "threadpoolctl.py").write_text("raise ImportError('a broken install')")
    replies = ask_gadget("auto", configuration() + scan_bytes(PLAIN), env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert replies.ids == [8, 4]
    assert "a broken install" in replies.text


def test_send_fails_when_imaging_data_gave_no_image(tmp_path):
    def swallow():
        with listener.accept()[0] as connection, connection.makefile("rb") as source:
            source.read(len(named("auto") + scan_bytes(PLAIN)))
            connection.sendall(CLOSE)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=swallow, daemon=True).start()
        words = PLAIN.write(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5", "--port", listener.getsockname()[1]
        assert "no image" in phasecycle("send", *words, status=1).stderr


def test_a_gadget_uses_the_noise_of_an_earlier_measurement():
    loud = np.array([1, 1, 1, 3])[:, None]
    noise = PLAIN.noise_scan().changed(lambda d: d * loud)
    noise = noise.edited("<patientPosition>", "<measurementID>n1</measurementID><patientPosition>")
    dependency = "<dependencyType>Noise</dependencyType><measurementID>n1</measurementID>"
    data = PLAIN.changed(lambda d: d * loud)
    scan = data.edited("</protocolName>", f"</protocolName><measurementDependency>{dependency}</measurementDependency>")
    without, kept, with_it = (ask_gadget("auto", configuration() + scan_bytes(s)) for s in (scan, noise, scan))
    assert "noise measurement that is not at hand" in without.images[0].meta["PhaseCycleWarnings"]
    assert kept.ids == [4]
    assert "PhaseCycleWarnings" not in with_it.images[0].meta
    np.testing.assert_allclose(with_it.values("magnitude"), (noise + data).reconstruct().volume(), atol=3e-3)


def test_compression_is_named(tmp_path):
    assert "compressed" in ask_gadget("auto", configuration() + scan_bytes(COMPRESSED)).text
    assert "compressed" in phasecycle("info", COMPRESSED.write(tmp_path / "raw.h5"), status=2).stderr


def test_text_for_a_client_ends_in_nul_and_a_busy_worker_answers_gadgetron_with_error(tmp_path):
    with serving(tmp_path, "--max-clients", 1) as server:
        (warning,) = server.ask(
            named("auto") + scan_bytes(PLAIN.changed(read_dir=0), sized(5, '{"seed": 1}\0'))
        ).warnings
        assert warning.startswith("WARNING phasecycle: The readouts have no valid direction")
        assert warning.endswith("\0")
        wait_until(lambda: "Finished" in server.log.read_text())
        time.sleep(0.5)  # the seat is freed just after that line
        with server.connect(), server.connect():  # the second is still being refused
            node, client = (server.ask(first + scan_bytes(PLAIN)) for first in (configuration(), named("auto")))
    assert (node.ids, client.ids) == ([8, 4], [5, 4])
    assert "busy" in node.text
    assert client.text.endswith("\0")


def dicom_node(**settings):
    node = ElementTree.parse(shipped_chains()["phasecycle_auto_dicom.xml"]).find("stream/external/configuration")
    node.extend(ElementTree.Element("property", name=name, value=value) for name, value in settings.items())
    return sized(2, ElementTree.tostring(node, "unicode"))


def test_gadgetrons_writer_gets_what_it_needs_to_place_and_number_images():
    scan = plain(blobs((1, 47, 41)), voxel=(5, 3, 2))
    image = ask_gadget("auto", dicom_node() + scan_bytes(scan)).images[0]
    corner = np.array(image.position[:2]) - np.array(image.field_of_view[:2]) / 2  # as that writer computes it
    assert corner == pytest.approx([-20 * 2, -23 * 3])
    assert image.image_index + 1 == 1
    assert "rows and columns swapped and an invalid study UID" in image.meta["GADGETRON_ImageComment"]
    assert "float32" in ask_gadget("auto", dicom_node(pixel_type="float32") + scan_bytes(scan)).text


def test_a_doctype_is_refused_before_the_parser_sees_it(monkeypatch):
    monkeypatch.delattr(ElementTree, "fromstring")
    monkeypatch.delattr(ElementTree, "XMLParser")
    for encoding in ("utf-8", "utf-16"):
        with pytest.raises(InputError, match="DOCTYPE"):
            Header(
                '<?xml version="1.0"?><!-- <a> --><?b <c>?> <!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'.encode(encoding)
            )


@pytest.mark.slow
@pytest.mark.parametrize("start", [struct.pack("<HI", 3, 10_000), b""], ids=["one message", "chatter"])
def test_a_client_that_trickles_loses_its_seat(tmp_path, start):
    with serving(tmp_path, "--idle", 1, "--max-clients", 1) as server, server.connect() as slow:
        slow.sendall(start)

        def dropped():
            with suppress(OSError):
                slow.sendall(b" " if start else sized(5, "hello"))
            return "too slowly" in server.log.read_text()

        wait_until(dropped, 60)
        wait_until(lambda: server.ask(named("auto") + scan_bytes(PLAIN)).succeeded)


def test_the_memory_limit_counts_the_recon_matrix():
    with pytest.raises(InputError, match="memory_limit_gib"):
        PLAIN.reconstruct(recon_matrix="4096,4096,1", memory_limit_gib=0.1)


@pytest.mark.parametrize("name", ["solver", "device", "seed", "te_ms", "x" * 5000])
def test_only_a_short_piece_of_a_bad_value_is_quoted(name):
    with pytest.raises(InputError) as refusal:
        parse_settings({name: "y" * 5000})
    assert len(str(refusal.value)) < 250


def test_files_need_no_sysconf(monkeypatch):
    monkeypatch.delattr("os.sysconf")
    assert len(PLAIN.reconstruct()) == 2


def test_kernels_compile_without_a_cache_where_none_can_be_written():
    program = """
from numba.core import caching
def refuse(self): raise OSError("read-only")
caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from recon.backends import get_backend
phase = np.array([7], "f4")
get_backend("cpu").run("rewrap", 1, phase, 0.0)
print(phase[0])
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert float(run.stdout) == pytest.approx(7 - 2 * np.pi, abs=1e-5)
    assert "NUMBA_CACHE_DIR" in run.stderr
