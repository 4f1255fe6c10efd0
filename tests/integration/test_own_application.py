"""The example of docs/applications.md, installed as a package."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest

from gadgets.mrd.image_files import read_images
from tests.support.arrays import axes_of, every, with_phase
from tests.support.programs import ask_gadget, phasecycle, serving
from tests.support.streams import TRUTH, acquire
from tests.support.wire import configuration, named, scan_bytes

PAGE = (Path(__file__).parents[2] / "docs" / "applications.md").read_text()
TE_MS = np.array([12, 24, 36, 48])
T2_MS = np.where(axes_of(TRUTH.shape)[2] > 0, 60, 120)
SCAN = acquire(with_phase(TRUTH) * np.exp(-TE_MS[:, None, None, None] / T2_MS), every(2, 48), te_ms=TE_MS).edited(
    "</TR>", "</TR><sequence_type>TurboSpinEcho</sequence_type>"
)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for language, name in (("python", "t2_map.py"), ("toml", "pyproject.toml")):
        (source / name).write_text(re.search(f"```{language}\n(.*?)```", PAGE, re.DOTALL)[1])
    assert len((source / "t2_map.py").read_text().splitlines()) < 50
    with (source / "pyproject.toml").open("a") as file:
        file.write('broken = "t2_map:NoSuchClass"\n')
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", "--target", site, source], check=True)
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))}


def error_of(t2_ms):
    return np.median(abs(np.squeeze(t2_ms) / T2_MS[0] - 1)[TRUTH[0] > 0.3])


def test_files_and_dicom(environment, tmp_path):
    raw, output = SCAN.write(tmp_path / "raw.h5"), tmp_path / "out.h5"
    run = phasecycle("info", raw, env=environment)
    assert "application  t2_map" in run.stdout
    assert "The application broken is not used" in run.stderr
    outputs = "--dicom", tmp_path / "dicom", "--png", tmp_path / "t2.png"
    phasecycle("recon", raw, "-o", output, "--set", "longest_t2_ms=500", *outputs, env=environment)
    *echoes, t2 = read_images(output)
    assert (len(echoes), t2.pixels.max()) == (4, pytest.approx(500))
    assert error_of(t2.pixels) < 0.03
    assert np.median((echoes[0].pixels / (TRUTH * np.exp(-12 / T2_MS) + 1e-9))[TRUTH > 0.3]) == pytest.approx(
        1, abs=0.02
    )
    file = pydicom.dcmread(next(tmp_path.glob("dicom/*/15_t2_*")))
    assert file.RescaleType == "ms"
    assert error_of(file.pixel_array * float(file.RescaleSlope)) < 0.03


def test_the_server_and_a_gadget(environment, tmp_path):
    unnamed = scan_bytes(SCAN.edited("TurboSpinEcho", "Unknown"))
    with serving(tmp_path, env=environment) as server:
        assert error_of(server.ask(named("t2_map") + unnamed).values("t2")) < 0.03
    assert error_of(ask_gadget("t2_map", configuration() + unnamed, env=environment).values("t2")) < 0.03


def test_a_client_cannot_name_what_is_not_installed(tmp_path):
    with serving(tmp_path) as server:
        assert (
            "application cannot be 't2_map'" in server.ask(configuration(application="t2_map") + scan_bytes(SCAN)).text
        )
