"""A failure costs only what failed: not the input, the earlier outputs or the finished slices."""

import os
import re
import signal
import socket
import subprocess
import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest

import phasecycle as package
from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from phasecycle import InputError
from phasecycle.export.paths import check_outputs
from phasecycle.simulate.scans import CASES
from tests.support.arrays import blobs, dixon_phantom, kspace_of, with_phase
from tests.support.findings import codes
from tests.support.programs import PHASECYCLE, phasecycle, serving, wait_until
from tests.support.streams import Images, acquire, flag, plain, settings_of, several_slices
from tests.support.wire import converse, named, scan_bytes

TE_MS = 1.2, 2.2, 3.2, 4.2
LIVER = acquire(dixon_phantom(TE_MS, (1, 48, 44))[0], te_ms=TE_MS)


def spoilt(stream, row):
    stream = stream.changed()
    stream.data[row] = stream.data[row] * np.nan
    return stream


@pytest.mark.parametrize("bad", [0, 1, 2])
def test_a_bad_readout_costs_only_its_slice_though_slices_wait_for_each_other(bad):
    stream, images = spoilt(several_slices(3, LIVER), bad * len(LIVER.data) + 20), Images()
    with pytest.raises(InputError, match=rf"\(line 20{f', slice {bad}' * bool(bad)}\) holds NaN"):
        for image in Pipeline(Planner(Header(stream.xml.encode()), settings_of())).images(stream.readouts()):
            images.append(image)
    assert {int(image.head["slice"]) for image in images} == {0, 1, 2} - {bad}
    assert all("incomplete" in image.doubts[0] for image in images)


def test_a_failed_scan_replaces_nothing_and_all_that_it_leaves_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outputs = "-o", "a.h5", "--nifti", "nifti", "--report", "a.html", "--png", "a.png"
    phasecycle("recon", several_slices(3).write("good.h5"), *outputs)
    spoilt(several_slices(3), -3).write("a.incomplete.h5")
    before = {path: path.read_bytes() for path in Path().rglob("*.*") if path.is_file()}
    phasecycle("recon", "a.incomplete.h5", *outputs, "--dicom", "dicom", status=2)
    assert before == {path: path.read_bytes() for path in before}
    assert "incomplete" in package.load("a.incomplete1.h5").doubts[0]
    for path in ("a.incomplete.html", "nifti/incomplete/magnitude.json"):
        assert "the scan is incomplete" in Path(path).read_text()
    files = [pydicom.dcmread(path) for path in Path("dicom").rglob("*.dcm")]
    assert [file.ImageComments.count("incomplete") for file in files] == [1] * 4
    assert all(file.SeriesDescription.startswith("CHECK") for file in files)


def test_a_log_that_is_full_gone_or_never_read_costs_no_image(tmp_path):
    with open("/dev/full", "w") as full:
        words = "recon", plain().write(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5"
        subprocess.run([PHASECYCLE, *words], stderr=full, check=True)
    reading, writing = os.pipe()
    with subprocess.Popen([PHASECYCLE, "serve", "--port=0", "--no-warm"], stderr=writing) as server:
        try:
            with open(reading) as log:
                port = next(int(found[1]) for line in log if (found := re.search(r"port (\d+)", line)))
                os.write(writing, bytes(1 << 16))  # all that a pipe holds
                scan = named("auto") + scan_bytes(plain())
                assert converse(socket.create_connection(("127.0.0.1", port)), scan).succeeded
            assert converse(socket.create_connection(("127.0.0.1", port)), scan).succeeded
        finally:
            server.kill()
            os.close(writing)


def test_a_whole_scan_needs_no_close_and_an_abandoned_one_turns_nobody_away(tmp_path):
    whole = plain().changed(flags=np.where(plain().lines == 46, flag("LAST_IN_MEASUREMENT"), 0))
    with serving(tmp_path, "--max-clients", 1, "--spool", tmp_path / "spool") as server:
        assert server.ask(named("auto") + scan_bytes(whole)[:-2]).succeeded
        wait_until(lambda: "Spooled" in server.log.read_text())
        assert "incomplete" not in server.log.read_text()
        with server.connect() as garbled:  # it lingers, and holds the seat meanwhile
            garbled.sendall(b"\xff\xff")
            assert server.ask(named("auto") + scan_bytes(whole)).succeeded


def test_a_closed_terminal_leaves_no_scratch_file(tmp_path):
    raw = several_slices(40).write(tmp_path / "raw.h5")
    words = "recon", raw, "-o", tmp_path / "out.h5", "--set=tolerance=0", "--set=max_iterations=1000"

    def listen():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    with subprocess.Popen([PHASECYCLE, *words], stderr=subprocess.DEVNULL, preexec_fn=listen) as process:
        wait_until(lambda: list(tmp_path.glob(".*.part*")))
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 129 and list(tmp_path.iterdir()) == [raw]


def test_nor_does_a_signal_just_as_that_file_is_made(tmp_path, monkeypatch):
    def interrupted(path, _mode):
        path.touch()
        raise SystemExit(129)

    result = package.partial_fourier(kspace_of(with_phase(blobs((32, 32)))))
    monkeypatch.setattr("phasecycle.export.image_files._Unfailing", interrupted)
    with pytest.raises(SystemExit):
        package.save(result, tmp_path / "out.h5")
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_is_refused_beforehand_and_by_its_cause():
    for files, folders in (([Path("/proc/out.h5")], []), ([], [Path("/sys")])):  # not even root can write there
        with pytest.raises(InputError, match=r"Cannot write '/(proc|sys)'"):
            check_outputs([], files, folders)


def test_images_that_are_open_elsewhere_and_stale_frames_are_named(tmp_path, caplog):
    still = with_phase(blobs((32, 32)))
    for frames in (3, 2):
        package.save(package.flow(kspace_of(np.array([[still] * 2] * frames)), venc_cm_s=99), vtk=tmp_path)
        assert ("VTK folder" in caplog.text) == (frames == 2)
    package.save(package.partial_fourier(kspace_of(still)), out := tmp_path / "out.h5")
    with h5py.File(out, "a"):
        assert "open for writing" in phasecycle("export", out, "--nifti", tmp_path, status=2).stderr


@pytest.mark.parametrize("share", [0.5, 0.9, 1])
def test_an_array_that_ends_in_zeros_is_doubted(share):
    kspace = kspace_of(blobs((32, 32)))
    kspace.ravel()[int(share * kspace.size) :] = 0
    assert ("empty_end" in codes(package.reconstruct(kspace, max_iterations=1))) == (share < 1)


def test_a_report_never_shows_a_files_name(tmp_path):
    phasecycle(
        "recon",
        plain().write(tmp_path / "Mustermann.h5"),
        "-o",
        tmp_path / "Muster.h5",
        "--report",
        tmp_path / "a.html",
    )
    phasecycle("report", tmp_path / "Muster.h5", "-o", tmp_path / "b.html")
    assert not any("Muster" in (tmp_path / name).read_text() for name in ("a.html", "b.html"))


@pytest.mark.parametrize("folds", [False, True])
def test_only_tissue_that_crosses_the_edge_is_called_a_fold(folds):
    whole = kspace_of(blobs((96, 48)), count=8)
    kspace = whole[:, ::2] if folds else whole * np.exp(0.13j * (-1) ** np.arange(96))[:, None]  # or else a ghost
    (found,) = [one for one in package.partial_fourier(kspace).findings if one.code == "two_map_sets"]
    assert found.level == ("assumption" if folds else "note")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "size", "limits_mib"),
    [
        ("flow", {"shape": (1, 96, 128), "frames": 20}, (30, 60, 90)),
        ("flow_4d", {"shape": (24, 32, 64), "frames": 8}, (30, 80, 120)),
        ("water_fat", {"shape": (16, 48, 96)}, (30, 80, 100)),
    ],
)
def test_a_scan_that_is_let_in_fits_the_memory(case, size, limits_mib):
    scan, peaks = replace(CASES[case], coils=4, **size), []
    readouts = list(scan.readouts())
    for mib in (1e5, *limits_mib):  # the first loads the kernels
        tracemalloc.start()
        try:
            settings = settings_of(max_iterations=1, memory_limit_gib=mib / 1024)
            for _ in Pipeline(Planner(Header(scan.header()), settings)).images(readouts):
                pass
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20 / mib)
        except InputError as error:
            assert error.code == "memory_limit"
        finally:
            tracemalloc.stop()
    assert len(peaks) > 1 and 0.5 < max(peaks) < 1.1


def test_a_scan_that_cannot_fit_is_refused_at_its_first_readouts():
    scan = replace(CASES["flow_4d"], shape=(24, 32, 64), frames=2, coils=4)
    readouts = iter(list(scan.readouts()))
    with pytest.raises(InputError, match="memory"):
        list(Pipeline(Planner(Header(scan.header()), settings_of(memory_limit_gib=0.0005))).images(readouts))
    assert sum(1 for _ in readouts) > 0.97 * len(list(scan.readouts()))
