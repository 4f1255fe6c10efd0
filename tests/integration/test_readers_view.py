"""What a radiologist sees: the way up, the shading, and the tags that a PACS sorts by."""

import io
import json
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import phasecycle
from gadgets.mrd.header import Header
from gadgets.mrd.images import IMAGE_HEAD, Image
from gadgets.mrd.upright import as_acquired, upright
from gadgets.outputs.dicom.datasets import DicomEncoder
from phasecycle.export.pictures import middle_panels
from phasecycle.export.series import series_of
from recon.shading import correction_for, shading_of
from tests.support.programs import ask_gadget
from tests.support.streams import acquire, flag, plain
from tests.support.studies import CINE, written
from tests.support.wire import configuration, scan_bytes

L, P, S = np.eye(3)


def places_of(image):
    steps = np.indices(image.pixels.shape)[::-1].T - np.array(image.pixels.shape[::-1]) // 2
    pixel_mm = image.head["field_of_view"][:2] / image.pixels.shape[::-1]
    places = image.head["position"] + (steps * pixel_mm) @ [image.head["read_dir"], image.head["phase_dir"]]
    return places.reshape(-1, 3)[image.pixels.T.ravel().argsort()]


@given(st.integers(0, 9999), st.integers(1, 6), st.integers(1, 6), st.sampled_from([1, -1]))
def test_turning_moves_no_pixel_in_the_patient_and_can_be_undone(seed, rows, columns, hand):
    head = np.zeros((), IMAGE_HEAD)
    head["read_dir"], head["phase_dir"], head["slice_dir"] = hand * Rotation.random(None, seed).as_matrix()
    head["position"], head["field_of_view"], head["matrix_size"] = (3, -7, 11), (20, 30, 5), (columns, rows, 1)
    image = Image(head, np.arange(rows * columns, dtype="f4").reshape(rows, columns), {})
    turned = upright(image)
    np.testing.assert_allclose(places_of(turned), places_of(image), atol=1e-4)
    assert turned.head["matrix_size"].tolist() == [*turned.pixels.shape[::-1], 1] and upright(turned) is turned
    np.testing.assert_array_equal(as_acquired(turned).pixels, image.pixels)
    np.testing.assert_allclose(as_acquired(turned).head["position"], head["position"], atol=1e-4)


def dicom_of(stream, image):
    return pydicom.dcmread(io.BytesIO(DicomEncoder(Header(stream.xml.encode())).file_of(image)))


@pytest.mark.parametrize(
    ("read", "phase", "view", "turn", "encoded"),
    [
        (-L, P, (L, P), np.fliplr, "COL"),
        (S, P, (P, -S), lambda pixels: pixels.T[::-1], "ROW"),
        (-S, L, (L, -S), np.transpose, "ROW"),
    ],
)
def test_dicom_the_picture_and_a_console_are_upright(read, phase, view, turn, encoded):
    stream = plain().changed(read_dir=read, phase_dir=phase, slice_dir=np.cross(read, phase), sample_time_us=10)
    (image,) = stream.reconstruct().of("magnitude")
    file = dicom_of(stream, image)
    assert file.ImageOrientationPatient == np.ravel(view).tolist() and file.InPlanePhaseEncodingDirection == encoded
    assert np.corrcoef(file.pixel_array.ravel(), turn(image.pixels).ravel())[0, 1] > 0.9999
    rows, columns = image.pixels.shape
    assert file.AcquisitionMatrix == ([columns, 0, 0, rows] if encoded == "COL" else [0, columns, rows, 0])
    assert file.PixelBandwidth == pytest.approx(1e5 / stream.data[0].shape[1], rel=1e-3)
    np.testing.assert_array_equal(middle_panels(list(series_of([image])))[0].pixels, turn(image.pixels))
    if encoded == "COL":
        shown = ask_gadget("auto", configuration(radiological_view="on") + scan_bytes(stream)).images[0]
        np.testing.assert_array_equal(shown.data[0, 0], file.pixel_array)


def test_dicom_has_the_times_and_says_that_distortion_is_not_corrected():
    times = "<seriesDate>2026-12-30</seriesDate><seriesTime>10:20:00</seriesTime><patientPosition>"
    stream = plain(vendor="SIEMENS").edited("<patientPosition>", times)
    stream = stream.changed(acquisition_time_stamp=400 * (10 * 3600 + 21 * 60))
    file = dicom_of(stream, stream.reconstruct()[0])
    assert (file.SeriesTime, file.AcquisitionDate, file.AcquisitionTime[:6]) == ("102000", "20261230", "102100")
    assert file.ImageType[-1] == "ND"


def test_dcm2niix_takes_no_dixon_image_for_a_phase(tmp_path, tool):
    phasecycle.reconstruct(written(tmp_path / "raw.h5"), series="in_phase,opposed_phase").save(dicom=tmp_path / "dicom")
    subprocess.run([tool("dcm2niix"), "-f", "%s", "-o", tmp_path, tmp_path / "dicom"], check=True, capture_output=True)
    sidecars = {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}
    assert set(sidecars) == {"5", "6"} and not any("PHASE" in one["ImageType"] for one in sidecars.values())


def test_4d_flow_has_an_angiogram_over_the_beat(tmp_path):
    images = phasecycle.reconstruct(written(tmp_path / "raw.h5", replace(CINE, shape=(16, 24, 24))), max_iterations=2)
    np.testing.assert_allclose(images["mean_angiogram"], images["angiogram"].mean(axis=0), rtol=1e-4, atol=1e-7)
    images.save(vtk=tmp_path / "vtk")
    assert "mean_angiogram" not in phasecycle.reconstruct(written(tmp_path / "raw.h5", CINE), max_iterations=2)


def shaded_body(shape):
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) if n > 1 else [0] for n in shape), indexing="ij")
    radius = np.sqrt((x / 0.9) ** 2 + (y / 0.75) ** 2 + (z / 2) ** 2)
    body = np.select([radius > 1, radius > 0.85, np.hypot(x - 0.3, y) < 0.25], [0, 4.0, 0.5], 1.0)
    gain = 1 / (0.3 + (y + 1.1) ** 2 + 0.4 * x**2 + 0.3 * z**2) + 0.4 / (0.3 + (y - 1.1) ** 2 + 0.4 * x**2)
    return body, gain


@pytest.mark.parametrize("shape", [(1, 96, 128), (24, 64, 80)])
def test_shading_goes_and_a_rim_of_fat_stays_bright(shape):
    body, gain = (part.transpose(2, 0, 1) for part in shaded_body(shape))
    image = abs(body * gain + np.random.default_rng(0).normal(0, 0.02, body.shape))
    left = (gain * correction_for(shading_of(image), image))[body > 0]
    assert np.ptp(np.log(gain[body > 0])) > np.log(3) and np.quantile(left, 0.98) / np.quantile(left, 0.02) < 1.3


def test_shading_correction_leaves_the_maps_alone(tmp_path):
    raw = written(tmp_path / "raw.h5")
    before, after = (phasecycle.reconstruct(raw, shading_correction=is_on) for is_on in (False, True))
    np.testing.assert_array_equal(before["fat_fraction"], after["fat_fraction"])
    assert not np.allclose(before["water"], after["water"], rtol=0.01)
    np.testing.assert_allclose(before["water"] * after["fat"], after["water"] * before["fat"], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("vendor", ["Acme", "SIEMENS"])
def test_the_body_coils_reference_tells_shading_from_a_slope_in_the_tissue(vendor):
    body, gain = shaded_body((1, 64, 64))
    tissue = (body > 0) * np.exp(0.5 * np.linspace(-1, 1, 64))
    scan = acquire(tissue * gain, vendor=vendor)
    surveys = (acquire(image, vendor=vendor, count=coils) for image, coils in ((tissue * gain, 4), (tissue, 2)))
    array, birdcage = (one.changed(flags=flag("IS_SURFACECOILCORRECTIONSCAN_DATA")) for one in surveys)
    truth = acquire(tissue, vendor=vendor).reconstruct().volume()
    inside = truth > 0.3 * truth.max()

    def unevenness(stream):
        images = stream.reconstruct(shading_correction=True)
        return np.log(images.volume() / truth)[inside].std(), images[0].meta["PhaseCycleNotes"][-1]

    surveyed, note = unevenness(array + birdcage + scan)
    assert "body coil" in note and surveyed < 0.07 and unevenness(scan)[0] > 0.15
