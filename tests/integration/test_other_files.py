"""Siemens, BART and NumPy files in, every format out, and the page that leads through them."""

import os
import re
import runpy
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest

import phasecycle as package
from gadgets.mrd.readouts import HEAD
from phasecycle.readers.bart import read_cfl
from phasecycle.readers.sources import open_raw
from tests.support.arrays import blobs, decibels, dixon_phantom, every, gaussian, kspace_of, pipe_phantom, with_phase
from tests.support.cfl import write_cfl
from tests.support.programs import PHASECYCLE, phasecycle, serving
from tests.support.shots import samples_of, spokes
from tests.support.streams import acquire
from tests.support.twix import write_twix

PAGE = (Path(__file__).parents[2] / "docs" / "your-file.md").read_text()
PLANE, TE_MS = (48, 40), (1.2, 2.15, 3.1, 4.05)
ECHOES, FRACTION, _, FLAT = dixon_phantom(TE_MS, PLANE)
LIVER = acquire(ECHOES[:, None], every(2, 48), te_ms=TE_MS, vendor="SIEMENS")
NOISE = gaussian(np.random.default_rng(1), (4, 2000), 0.002) * np.sqrt(2.5 / 5) * [[0.8], [0.9], [1.1], [1.2]]
BODY, PROFILE = (volume[0] for volume in pipe_phantom((1, *PLANE), (1, 0, 0)))
SPEEDS = np.multiply.outer([10, 90, 50, -20], PROFILE)
CINE = kspace_of(BODY * np.exp(1j * np.pi / 150 * np.stack([0 * SPEEDS, SPEEDS], axis=1)))
STILL = blobs(PLANE)


@pytest.mark.slow
def test_the_page_leads_from_each_kind_of_file_to_its_number(tmp_path, monkeypatch, tool):
    monkeypatch.chdir(tmp_path)
    write_twix(tmp_path / "liver.dat", LIVER, PLANE, TE_MS, NOISE)
    write_cfl("echoes", kspace_of(ECHOES).T[:, :, None, :, None])
    np.save("cine.npy", CINE)
    np.save("vessel.npy", PROFILE > 0)
    np.save("organ.npy", organ := FLAT & (np.median(FRACTION[FLAT & (FRACTION > 0)]) == FRACTION))
    path = os.pathsep.join([str(Path(PHASECYCLE).parent), str(Path(tool("bart")).parent), os.environ["PATH"]])
    commands = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL))
    subprocess.run(["bash", "-ec", commands], check=True, env=os.environ | {"PATH": path})
    Path("page.py").write_text("".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)))
    found = runpy.run_path("page.py")

    assert found["fat_percent"] == pytest.approx(FRACTION[organ].mean(), abs=0.5)
    assert found["figures"].net_volume_ml == pytest.approx(SPEEDS.sum() * 4 / 100 * 0.2, rel=0.03)
    from_twix = package.load("liver.h5")["fat_fraction"]
    assert (
        abs(from_twix - LIVER.reconstruct().volume("fat_fraction")[0])[np.roll(FLAT[::-1, ::-1], 1, (0, 1))].mean()
        < 0.5
    )
    lines, shots = (package.load(f"{name}.h5") for name in ("phantom", "spokes"))
    subprocess.run("bart fft -iu 3 kspace coils && bart rss 8 coils rss", shell=True, check=True)
    assert decibels(lines["magnitude"], abs(read_cfl(Path("rss")).squeeze().T)) > 35
    assert np.corrcoef(shots["magnitude"].ravel(), lines["magnitude"].ravel())[0, 1] > 0.98
    assert "is assumed" in " ".join(lines.warnings)


def test_a_twix_files_noise_comes_from_its_adjustment_in_the_scans_channel_order(tmp_path):
    path = write_twix(tmp_path / "liver.dat", LIVER, PLANE, TE_MS, NOISE)
    with open_raw(path) as raw:
        noise, first, *_ = raw
        assert b"Secret" not in raw.header.document
    assert np.allclose(noise.data, NOISE) and np.allclose(first.data, LIVER.data[0])
    assert [np.frombuffer(one.head, HEAD)["sample_time_us"][0] for one in (noise, first)] == [5, 2.5]
    assert re.search("noise +from the noise scan", phasecycle("info", path).stdout)
    with pytest.raises(package.InputError, match="2 measurements"):
        open_raw(path, "3")
    path.write_bytes(path.read_bytes()[:-999])
    with pytest.raises(package.InputError, match="truncated"):
        open_raw(path)


def test_an_hdf5_file_may_begin_with_a_block_of_the_users_own(tmp_path):
    plain = acquire(blobs((1, 24, 24))).write(tmp_path / "plain.h5")
    with h5py.File(plain) as source, h5py.File(tmp_path / "block.h5", "w", userblock_size=512) as copy:
        source.copy("dataset", copy)
    assert np.array_equal(package.read(tmp_path / "block.h5").kspace, package.read(plain).kspace)


def test_arrays_are_sent_as_any_raw_file(tmp_path):
    np.save(raw := tmp_path / "shots.npy", samples_of(with_phase(STILL), path := spokes(60, PLANE)))
    np.save(tmp_path / "path.npy", path)
    with serving(tmp_path) as server:
        phasecycle("send", raw, "--trajectory", tmp_path / "path.npy", "--port", server.port, "-o", tmp_path / "out.h5")
    assert decibels(package.load(tmp_path / "out.h5")["magnitude"], STILL) > 33


@pytest.mark.parametrize("function", [package.reconstruct, package.partial_fourier])
def test_coils_in_another_place_are_refused(function):
    with pytest.raises(package.InputError, match=r"the order is \(coil, \[z,\] y, x\)"):
        function(np.moveaxis(kspace_of(STILL), 0, -1))


@pytest.mark.parametrize(
    ("kspace", "remedy"), [(kspace_of(ECHOES), "te_ms"), (samples_of(STILL, spokes(60, PLANE)), "--trajectory")]
)
def test_other_axes_do_not_pass_for_phase_encodings(kspace, remedy):
    with pytest.raises(package.InputError, match=remedy):
        package.reconstruct(kspace)


def test_a_third_coordinate_of_zeros_is_flat():
    kspace = samples_of(STILL, path := spokes(60, PLANE))
    flat, padded = (package.partial_fourier(kspace, coord=one) for one in (path, np.dstack([path, 0 * path[..., 0]])))
    assert np.array_equal(flat.magnitude, padded.magnitude)


def test_export_writes_what_recon_would_have(tmp_path):
    raw = LIVER.write(tmp_path / "raw.h5")
    places = [[f"--{kind}={tmp_path}/{kind}{n}" for kind in ("dicom", "nifti")] for n in (0, 1)]
    phasecycle("recon", raw, "-o", tmp_path / "images.h5", *places[0])
    phasecycle("export", tmp_path / "images.h5", *places[1])
    direct, later = ([pydicom.dcmread(path) for path in sorted(tmp_path.glob(f"dicom{n}/*/*"))] for n in (0, 1))
    tags = "PixelData", "PatientName", "ImagePositionPatient", "ImageComments", "RescaleSlope", "SeriesDescription"
    assert len(direct) == 8
    assert [[file.get(tag) for tag in tags] for file in later] == [[file.get(tag) for tag in tags] for file in direct]
    assert np.array_equal(
        *(nibabel.load(tmp_path / f"nifti{n}/fat_fraction.nii.gz").get_fdata() for n in (0, 1)), equal_nan=True
    )
    assert "holds no images" in phasecycle("export", raw, *places[1], status=2).stderr


def test_a_result_from_arrays_is_saved_in_every_format(tmp_path):
    result = package.flow(CINE, venc_cm_s=150)
    places = {kind: tmp_path / kind for kind in ("dicom", "nifti", "vtk", "report", "png")}
    package.save(result, tmp_path / "images.h5", voxel_mm=(3, 2), frame_ms=200, **places)
    assert all(place.exists() for place in places.values())
    saved = package.load(tmp_path / "images.h5")
    assert np.array_equal(saved["velocity_slice"], result.velocity_slice)
    assert (saved.pixel_mm, saved.frame_ms) == ((3, 2), 200)
    file = pydicom.dcmread(sorted(tmp_path.glob("dicom/*/*velocity*"))[1])
    velocity = file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept)
    assert abs(velocity - result.velocity_slice[1]).max() < 0.2


def test_an_output_is_named_as_what_it_is_and_its_name_may_be_long(tmp_path):
    np.save(raw := tmp_path / "k.npy", kspace_of(STILL))
    assert "--nifti" in phasecycle("recon", raw, "-o", tmp_path / "out.nii.gz", status=2).stderr
    said = phasecycle("recon", raw, "-o", long := tmp_path / f"{'肝' * 78}.h5", "--dicom", tmp_path / "dicom").stderr
    assert long.exists() and "no patient" in said
