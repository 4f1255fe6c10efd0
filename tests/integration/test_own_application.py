"""The example of docs/applications.md, installed as a package."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest

from phasecycle.export.image_files import read_images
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


WITH_A_METHOD = """
from dataclasses import replace
from own_method import SpinEchoT2
from phasecycle import Application, Role

class T2(Application):
    roles = {"magnitude": Role(1, "magnitude"), "t2": Role(15, "T2", unit="ms")}

    def method_for(self, scan):
        return SpinEchoT2(scan.options, replace(scan.protocol, te_ms=scan.te_ms))

class Order(Application):
    roles = {"magnitude": Role(1, "magnitude"), "place": Role(2, "place", unit="index")}

    def maps(self, images, options):
        return {"magnitude": abs(images), "place": 0 * abs(images) + [[[[[n]]]] for n in range(len(images))]}
"""


def test_a_method_of_ones_own_as_an_application_and_the_order_of_encodes(tmp_path):
    (tmp_path / "plug.py").write_text(WITH_A_METHOD)
    (info := tmp_path / "plug-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plug\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[phasecycle.applications]\nt2 = plug:T2\norder = plug:Order\n")
    folders = [tmp_path, Path(__file__).parents[2] / "examples", *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}

    def images_of(application, scan):
        words = scan.write(tmp_path / f"{application}.h5"), "-o", tmp_path / "out.h5"
        phasecycle("recon", *words, "--set", f"application={application}", env=environment)
        return list(read_images(tmp_path / "out.h5"))

    assert error_of(images_of("t2", SCAN)[-1].pixels) < 0.03
    places = images_of("order", acquire(np.ones((2, 2, 1, 1, 1)) * with_phase(TRUTH), te_ms=(2, 4)))[4:]
    assert [(one.head["set"], one.head["contrast"], one.pixels[0, 0]) for one in places] == [
        (0, 0, 0),
        (0, 1, 1),
        (1, 0, 2),
        (1, 1, 3),
    ]
