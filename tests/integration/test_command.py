import os
import pty
import subprocess
import sys
from contextlib import closing
from importlib import metadata

import h5py
import ismrmrd
import numpy as np
import pytest
from packaging.requirements import Requirement

from phasecycle.export.image_files import read_images
from tests.support.arrays import decibels
from tests.support.programs import PHASECYCLE, phasecycle
from tests.support.streams import TRUTH, plain, several_slices


@pytest.fixture
def raw(tmp_path):
    return plain().write(tmp_path / "raw.h5", "any name")


def test_the_ismrmrd_package_reads_the_output(raw, tmp_path):
    phasecycle("recon", raw, "-o", tmp_path / "out.h5", "--png", tmp_path / "out.png")
    with closing(ismrmrd.Dataset(str(tmp_path / "out.h5"), create_if_needed=False)) as file:
        image = file.read_image("image_1", 0)
    assert image.data.dtype == np.float32 and image.meta["PhaseCycleRole"] == "magnitude"
    assert decibels(image.data, TRUTH) > 38
    assert (tmp_path / "out.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [[], ["-C", "-a", "2", "-w", "24"], ["-a", "2"], ["-C", "-a", "3", "-w", "24", "-r", "2"]], ids=str
)
def test_files_of_the_ismrmrd_generator(tmp_path, tool, words):
    generator = tool("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run(
        [generator, "-m", "96", "-n", "0.005", "-o", tmp_path / "raw.h5", *words], check=True, capture_output=True
    )
    phasecycle("recon", tmp_path / "raw.h5", "-o", tmp_path / "out.h5")
    with h5py.File(tmp_path / "raw.h5") as file:
        phantom, coils = (file["dataset"][name][0].view("c8") for name in ("phantom", "csm"))
    truth = abs(phantom) * np.linalg.norm(coils, axis=0)
    assert (
        min(decibels(image.pixels, truth) for image in read_images(tmp_path / "out.h5") if image.role == "magnitude")
        > 35
    )


@pytest.mark.parametrize("cause", ["truncated", "not an ISMRMRD file", "no single group", "NaN", "Cannot read"])
def test_a_refusal_leaves_the_folder_as_it_was(raw, tmp_path, cause):
    source = tmp_path / "source.h5"
    if cause == "NaN":  # in the last slice, after others were written
        stream = several_slices(3)
        stream.data[-1] = stream.data[-1] * np.nan
        stream.write(source)
    elif cause == "no single group":
        h5py.File(source, "w").close()
    elif cause != "Cannot read":
        source.write_bytes(raw.read_bytes()[:20_000] if cause == "truncated" else b"some other file")
    (tmp_path / "out.h5").write_text("earlier")
    before = set(tmp_path.iterdir())
    assert cause in phasecycle("recon", source, "-o", tmp_path / "out.h5", status=2).stderr.splitlines()[-1]
    if cause == "NaN":  # the finished slices are kept, under a name of their own
        assert len(list(read_images(tmp_path / "out.incomplete.h5"))) == 4
        before.add(tmp_path / "out.incomplete.h5")
    assert set(tmp_path.iterdir()) == before and (tmp_path / "out.h5").read_text() == "earlier"


def test_the_input_is_never_overwritten(raw, tmp_path):
    before = raw.read_bytes()
    os.link(raw, tmp_path / "alias.h5")
    assert "overwrite" in phasecycle("recon", raw, "-o", tmp_path / "alias.h5", status=2).stderr
    assert raw.read_bytes() == before


def test_a_terminal_gets_a_progress_bar(raw, tmp_path):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [PHASECYCLE, "recon", raw, "-o", tmp_path / "out.h5"], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        shown = b""
        while b"Wrote" not in shown and b"rror" not in shown:
            shown += os.read(ours, 65536)
    assert process.returncode == 0 and b"reconstructing" in shown


def test_simulate_info_and_recon(tmp_path):
    raw = tmp_path / "raw.h5"
    phasecycle("simulate", "water_fat", "-o", raw, "--matrix", 64, 72, "--echoes", 4, "--acceleration", 2)
    report = phasecycle("info", raw).stdout
    assert all(text in report for text in ("water_fat", "4 echoes", "64 x 72 x 1", "from the noise scan"))
    phasecycle("recon", raw, "-o", tmp_path / "out.h5")
    with h5py.File(raw) as file:
        truth, tissue = file["truth/fat_fraction"][0, 0], file["truth/water"][0, 0] > 0.2
    (fraction,) = (image.pixels for image in read_images(tmp_path / "out.h5") if image.role == "fat_fraction")
    assert np.median(abs(fraction - truth)[tissue]) < 2


@pytest.mark.parametrize(
    ("trouble", "settings", "code"),
    [
        (["--bipolar", "--train-phases", "0.2,-0.2", "--dwell-us", 10], [], "bipolar_phase"),
        (["--first-echo-phase", -0.15], [], "first_echo_phase"),
        (["--temperature-c", 15], ["--set", "temperature_c=15"], "no_phase_errors"),
        (["--temperature-c", 4], [], "cold_phantom"),
    ],
)
def test_a_simulated_liver_survives_its_troubles(tmp_path, trouble, settings, code):
    raw, plain = tmp_path / "raw.h5", ["--matrix", 64, 64, "--acceleration", 1, "--fraction", 1]
    phasecycle("simulate", "water_fat", "-o", raw, *plain, "--liver-fat-percent", 5, *trouble)
    assert "Check these" not in phasecycle("recon", raw, "-o", tmp_path / "out.h5", *settings).stderr
    (image,) = (image for image in read_images(tmp_path / "out.h5") if image.role == "fat_fraction")
    assert image.pixels[20:28, 22:30].mean() == pytest.approx(5, abs=1 if "--bipolar" in trouble else 0.5)
    assert f'"{code}"' in " ".join(image.meta["PhaseCycleFindings"])
    assert float(image.meta["EchoTime"][0]) == 1.2


def test_simulated_spin_echoes_give_water_and_fat_at_their_echo_time_and_no_fraction(tmp_path):
    phasecycle("simulate", "water_fat", "-o", tmp_path / "raw.h5", "--matrix", 48, 48, "--te-ms", "-0.19,0.58,1.35")
    phasecycle("recon", tmp_path / "raw.h5", "-o", tmp_path / "out.h5", "--set", "te_ms=-0.19,0.58,1.35")
    images = {image.role: image for image in read_images(tmp_path / "out.h5")}
    assert "fat_fraction" not in images and images["water"].number("EchoTime") == 80


def test_help_imports_no_numerical_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", PHASECYCLE, "recon", "--help"], capture_output=True, text=True
    )
    assert "--png" in run.stdout and "click" in run.stderr
    assert not any(name in run.stderr for name in ("numpy", "scipy", "numba", "h5py"))


def test_recon_knows_nothing_of_scanners():
    run = subprocess.run(
        [sys.executable, "-c", "import recon, sys; print(*sys.modules)"], capture_output=True, text=True
    )
    assert "recon" in run.stdout.split()
    assert not {"gadgets", "ismrmrd", "h5py", "pydicom", "sigpy"} & set(run.stdout.split())


def test_installing_chains_keeps_a_sites_edits(tmp_path):
    names = phasecycle("chains", "--install", tmp_path).stdout.split()
    assert len(names) == 12 and sorted(names) == sorted(path.name for path in tmp_path.iterdir())
    (tmp_path / names[0]).write_text("edited")
    assert "--force" in phasecycle("chains", "--install", tmp_path, status=2).stderr
    assert (tmp_path / names[0]).read_text() == "edited"


def test_doctor(tmp_path):
    report = phasecycle("doctor", env=os.environ | {"GADGETRON_HOME": str(tmp_path)}).stdout
    assert all(text in report for text in (np.__version__, "all applications ran", "no chains", "cuda"))


def test_simulate_and_info_know_trajectories(tmp_path):
    words = "--trajectory", "radial", "--matrix", 32, 32, "--partitions", 4, "--shots", 30, "--gradient-delay", 1.2
    phasecycle("simulate", "-o", tmp_path / "raw.h5", *words)
    said = phasecycle("info", tmp_path / "raw.h5").stdout
    assert "30 shots of 64 samples for each partition of a stack" in said
    assert "by up to 0.6 cells" in said


def test_an_ordinary_scan_imports_no_slow_library(raw, tmp_path):
    for _ in range(2):  # the first run may compile
        log = phasecycle("recon", raw, "-o", tmp_path / "out.h5", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in log.stderr.splitlines()}
    assert "numba" in imported
    if np.__version__.startswith("1."):  # there SciPy does the FFTs
        imported -= {"scipy.sparse", "scipy.linalg"}
    assert not imported & {"sigpy", "finufft", "matplotlib", "pydicom", "nibabel", "scipy.sparse", "scipy.linalg"}


def test_the_pydicom_that_downloads_on_import_is_ruled_out():
    (needed,) = (Requirement(text) for text in metadata.requires("phasecycle") if text.startswith("pydicom"))
    assert "3.0.0" not in needed.specifier and "3.0.1" in needed.specifier
