"""A failure stays where it happened, and the operator hears its cause."""

import os
import resource
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.header import Header
from gadgets.online.noise_store import keep_noise, kept_noise
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from phasecycle.export.image_files import read_images
from phasecycle.simulate.scans import CASES
from recon.errors import InputError
from tests.support.arrays import with_phase
from tests.support.pacs import archive
from tests.support.programs import ask_gadget, phasecycle, serving, wait_until
from tests.support.streams import TRUTH, acquire, plain, settings_of, several_slices
from tests.support.wire import configuration, named, scan_bytes

PLAIN, THREE = plain(), several_slices(3)
PLUG_INS = """
from __future__ import annotations
import sys
from dataclasses import dataclass, field
import recon
from phasecycle import Application, Role

@dataclass(frozen=True, kw_only=True)
class Own(recon.Options):
    background_correction: bool = False
    max_iterations: int | None = 7
    gains: list[float] = field(default_factory=lambda: [1.0])

class Meddler(Application):
    roles, options = {"magnitude": Role(1, "magnitude")}, Own
    def applies(self, scan):
        raise KeyError("no such tag")
    def solve(self, encoding, options):
        gain = options.max_iterations * options.gains[0]
        return encoding.adjoint, {"magnitude": gain * abs(encoding.adjoint[:, 0])}

class Forgetful(Meddler):
    def solve(self, encoding, options):
        open("no such table")

@dataclass(frozen=True, kw_only=True)
class Needy(recon.Options):
    weight: float

class Undefaulted(Meddler):
    options = Needy
"""


@pytest.fixture(scope="module")
def plugged(tmp_path_factory):
    """An environment with four plug-ins, each faulty in its own way."""
    site = tmp_path_factory.mktemp("site")
    (site / "plug.py").write_text(PLUG_INS)
    (site / "quitter.py").write_text("raise SystemExit(3)")
    (info := site / "plug-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n")
    names = "".join(f"{name.lower()} = plug:{name}\n" for name in ("Meddler", "Forgetful", "Undefaulted"))
    (info / "entry_points.txt").write_text(f"[phasecycle.applications]\n{names}quitter = quitter:App\n")
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))}


def test_plug_ins_change_and_stop_no_other_scan(plugged, tmp_path):
    still = with_phase(TRUTH) * np.exp(0.2j * np.arange(2))[:, None, None, None, None]
    flow = acquire(still).with_parameters(VENC_0=100)
    assert "`gains`" in phasecycle("settings", env=plugged).stdout
    with serving(tmp_path, env=plugged) as server:
        velocity = server.ask(configuration(pixel_type="float32") + scan_bytes(flow)).values("velocity_slice")
        np.testing.assert_array_equal(velocity, flow.reconstruct().volume("velocity_slice"))
        assert abs(np.median(velocity[TRUTH > 0.3])) < 0.5  # the offset of 6 cm/s is still corrected
        once, twice = (
            server.ask(configuration(application="meddler", **given) + scan_bytes(PLAIN)).values("magnitude")
            for given in ({}, {"gains": "2,5", "max_iterations": 7})
        )
        np.testing.assert_allclose(twice, 2 * once, rtol=1e-2)
        for name, cause in {"forgetful": "no such table", "undefaulted": "weight", "quitter": "SystemExit"}.items():
            assert cause in server.ask(configuration(application=name) + scan_bytes(PLAIN)).text


def test_offline_a_plug_ins_missing_file_is_not_blamed_on_the_output(plugged, tmp_path):
    words = PLAIN.write(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5", "--set", "application=forgetful"
    last = phasecycle("recon", *words, env=plugged, status=1).stderr.splitlines()[-1]
    assert "no such table" in last and "out.h5" not in last


def test_a_bad_dicom_folder_costs_the_scanner_no_image(tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"PHASECYCLE_DICOM_DIR": str(tmp_path / "file")}
    replies = ask_gadget("auto", configuration() + scan_bytes(THREE), env=environment)
    assert replies.ids == [1022] * 6 + [8, 4]
    assert "Not a directory" in replies.text


def test_a_client_that_dies_costs_no_dicom_file(tmp_path):
    with archive() as (address, stored), serving(tmp_path, "--dicom", tmp_path, "--pacs", address) as server:
        with server.connect() as connection:
            connection.sendall(named("auto") + scan_bytes(several_slices(6)))
        wait_until(lambda: len(stored) == 12, 60)
    assert len(list(tmp_path.rglob("*.dcm"))) == 12


def test_a_volume_cut_in_its_last_partitions_is_incomplete():
    scan = replace(CASES["partial_fourier"], shape=(8, 32, 32), coils=4)
    readouts = list(scan.readouts())
    for count in (94, 95, 100, 108, len(readouts) - 1, len(readouts)):
        pipeline = Pipeline(Planner(Header(scan.header()), settings_of(max_iterations=1)))
        with suppress(InputError):
            list(pipeline.images(readouts[:count]))
        assert bool(pipeline.planner.incomplete) == (count < len(readouts)), count


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_compiled_anew(tmp_path, suffix):
    program = (
        "import numpy as np; from recon.backends import get_backend; phase = np.array([7], 'f4');"
        "get_backend('cpu').run('rewrap', 1, phase, 0.0); assert phase[0] < 1"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PHASECYCLE_THREADS": "1"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    (cached,) = tmp_path.rglob(f"*.{suffix}")
    cached.write_bytes(b"")
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert all(path.stat().st_size for path in tmp_path.rglob("*.nbi"))


def test_each_file_fails_alone(tmp_path):
    raw = THREE.write(tmp_path / "raw.h5")
    (tmp_path / "nifti" / "magnitude.nii.gz").mkdir(parents=True)
    words = "recon", raw, "-o", tmp_path / "out.h5", "--dicom", tmp_path / "dicom", "--nifti", tmp_path / "nifti"
    assert "magnitude.nii.gz" in phasecycle(*words, "--report", tmp_path / "report.html", status=2).stderr
    assert (tmp_path / "report.html").exists() and len(list(read_images(tmp_path / "out.h5"))) == 6

    def limit_files():  # each DICOM file fits, and the image file does not
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))

    last = phasecycle(*words, preexec_fn=limit_files, status=2).stderr.splitlines()[-1]
    assert "out.h5' (File too large)" in last and "magnitude.nii.gz" in last
    assert len(list(tmp_path.rglob("*.dcm"))) == 12 and not list(tmp_path.rglob("*.part*"))
    assert len(list(read_images(tmp_path / "out.h5"))) == 6


def test_the_replay_script_sends_nothing_to_a_port_that_is_taken(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        environment = os.environ | {"REPLAY_PORT": str(listener.getsockname()[1]), "REPLAY_SERVER": "false"}
        script = Path(__file__).parents[2] / "docker" / "replay.sh"
        run = subprocess.run(
            ["bash", script, "raw.h5", "-o", "out.h5"], env=environment, capture_output=True, cwd=tmp_path
        )
    assert run.returncode == 1 and b"REPLAY_PORT" in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("sent", "status"), [(0, 0), (9000, 1)], ids=["silent", "in a scan, and signalled again"])
def test_a_connection_cannot_keep_a_stopping_server(tmp_path, sent, status):
    with serving(tmp_path) as server, server.connect() as connection:
        connection.sendall((named("auto") + scan_bytes(PLAIN))[:sent])
        for _ in range(1 + status):
            time.sleep(0.5)
            server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == status


def test_the_gadget_and_the_server_share_their_noise_scans(tmp_path):
    noise = PLAIN.noise_scan().edited("<patientPosition>", "<measurementID>n1</measurementID><patientPosition>")
    needs = "<measurementDependency><dependencyType>Noise</dependencyType><measurementID>n1</measurementID>"
    scan = PLAIN.edited("</protocolName>", f"</protocolName>{needs}</measurementDependency>")
    ask_gadget("auto", configuration() + scan_bytes(noise))
    with serving(tmp_path) as server:
        assert not server.ask(named("auto") + scan_bytes(scan)).warnings


def test_no_damage_to_a_noise_file_fails_a_scan_and_writers_do_not_clash(tmp_path, random, caplog):
    noise = NoiseScan(np.eye(4, dtype=complex), 100, 5.0, ())
    header = Header(b"<ismrmrdHeader/>")
    keep_noise("n", noise, header)
    (path,) = (tmp_path / "noise").iterdir()
    whole = path.read_bytes()
    for place in random.integers(len(whole), size=300):
        path.write_bytes(whole[:place] + bytes([random.integers(256)]) + whole[place + 1 :])
        assert (kept := kept_noise("n")) is None or np.array_equal(kept.noise.products, noise.products)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: keep_noise(str(number), noise, header), range(200)))
    assert not caplog.text
