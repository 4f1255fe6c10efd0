"""From k-space to DICOM, checked by geometry, by dicom3tools and by DCMTK."""

import base64
import socket
import subprocess
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

from tests.support.arrays import dixon_phantom
from tests.support.programs import free_port, phasecycle, serving, wait_until
from tests.support.streams import acquire, plain
from tests.support.wire import named, scan_bytes

READ, PHASE, SLICE = Rotation.from_euler("zxy", [25, 40, -15], degrees=True).as_matrix() * [
    [1],
    [1],
    [-1],
]  # left-handed
CENTRE = np.array([31.0, -18, 47])
POSE = {"read_dir": READ, "phase_dir": PHASE, "slice_dir": SLICE}
VELOCITY = np.array([55.0, -35, 20])  # LPS, cm/s
MARKER = CENTRE + 11 * READ - 14 * PHASE + 3 * SLICE


def patient_points(shape, voxel, centre):
    z, y, x = np.meshgrid(*[(np.arange(n) - n // 2) * h for n, h in zip(shape, voxel, strict=True)], indexing="ij")
    return centre + z[..., None] * SLICE + y[..., None] * PHASE + x[..., None] * READ


def marker(points, width=5):
    return np.exp(-np.sum((points - MARKER) ** 2, axis=-1) / (2 * width**2))


def to_dicom(stream, folder, *words):
    phasecycle("recon", stream.write(folder / "raw.h5"), "-o", folder / "out.h5", "--dicom", folder / "dicom", *words)
    return [pydicom.dcmread(path) for path in sorted(folder.rglob("*.dcm"))]


def values_and_points(files):
    """By the standard's equation C.7.6.2.1-1."""
    values, points = [], []
    for file in files:
        row, column = np.indices((file.Rows, file.Columns))[..., None]
        along, down = np.reshape(np.array(file.ImageOrientationPatient, float), (2, 3))
        points.append(
            np.array(file.ImagePositionPatient, float)
            + column * file.PixelSpacing[1] * along
            + row * file.PixelSpacing[0] * down
        )
        values.append(file.pixel_array * float(file.get("RescaleSlope", 1)) + float(file.get("RescaleIntercept", 0)))
    return np.array(values), np.array(points)


def assert_valid(files, tool):
    for file in {file.SeriesNumber: file for file in files}.values():
        report = subprocess.run(
            [tool("dciodvfy"), file.filename], capture_output=True, text=True, errors="replace"
        ).stderr
        assert "MRImage" in report and "Error" not in report, report
    assert len({file.SOPInstanceUID for file in files}) == len(files)
    assert len({file.StudyInstanceUID for file in files}) == len({file.FrameOfReferenceUID for file in files}) == 1
    assert len({file.SeriesInstanceUID for file in files}) == len({file.SeriesNumber for file in files})


def test_geometry_of_an_oblique_off_centre_non_square_multi_slice_scan(tmp_path, tool):
    voxel, slices = (4, 2.5, 1.5), []
    for number, height in enumerate([4, -4, 8, 0]):  # the counter is not in spatial order
        centre = CENTRE + height * SLICE
        slices.append(
            acquire(marker(patient_points((1, 35, 48), voxel, centre)) + 0j, voxel=voxel).changed(
                slice=number, position=centre, **POSE
            )
        )
    files = to_dicom(sum(slices[1:], slices[0]).declaring("slice", 4), tmp_path)
    values, points = values_and_points(file for file in files if "MAGNITUDE" in file.ImageType)
    np.testing.assert_allclose(values / values.max(), marker(points) / marker(points).max(), atol=0.015)
    assert_valid(files, tool)


@pytest.mark.slow
@pytest.mark.parametrize(("vendor", "encoding"), [("Acme", "simple"), ("Siemens", "balanced")])
def test_velocity_signs_and_axes_on_an_oblique_scan(tmp_path, tool, vendor, encoding):
    voxel = (3, 2.5, 2)
    points = patient_points((17, 25, 27), voxel, CENTRE)
    points = points[::-1, ::-1, ::-1] if vendor == "Siemens" else points
    velocity = np.multiply.outer(
        [0.5, 1], np.multiply.outer(np.array([READ, PHASE, SLICE]) @ VELOCITY, marker(points, 7))
    )
    rows = (
        np.eye(4)[:, 1:] if encoding == "simple" else 0.5 * np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]])
    )
    images = np.exp(1j * np.pi / 100 * np.einsum("sd,td...->ts...", rows, velocity))
    stream = (
        acquire(images[:, :, None], voxel=voxel, vendor=vendor)
        .changed(position=CENTRE, **POSE)
        .with_parameters(VENC_0=100)
    )
    words = (
        "--set",
        f"flow_encoding={encoding}",
        "--set",
        "background_correction=off",
        "--vtk",
        tmp_path / "vtk",
        "--png",
        tmp_path / "flow.png",
    )
    files = to_dicom(stream, tmp_path, *words)

    vector = 0
    for name in ("read", "phase", "slice"):
        series = [file for file in files if f"velocity {name}" in file.SeriesDescription and file.TriggerTime == 50]
        along, down = np.reshape(np.array(series[0].ImageOrientationPatient, float), (2, 3))
        stated = np.array(series[0].ImageComments.split("LPS (")[1].split(")")[0].split(","), float)
        assert stated == pytest.approx({"read": along, "phase": down, "slice": SLICE}[name], abs=1e-3)
        (tags,) = series[0].MRVelocityEncodingSequence
        assert tags.VelocityEncodingDirection == pytest.approx(stated, abs=1e-3)
        assert (tags.VelocityEncodingMinimumValue, tags.VelocityEncodingMaximumValue) == (-100, 100)
        assert series[0].SequenceName.startswith("pc3d1_v100") and series[0].MRAcquisitionType == "3D"
        assert (series[0].NominalInterval, series[0].TemporalPositionIdentifier) == (100, 2)
        assert series[0].SpacingBetweenSlices == voxel[0]
        values, points = values_and_points(series)
        vector = vector + values[..., None] * stated
    np.testing.assert_allclose(vector, marker(points, 7)[..., None] * VELOCITY, atol=4)
    assert_valid(files, tool)

    grid = ElementTree.parse(tmp_path / "vtk" / "flow_0_001.vti").find("ImageData")
    origin, spacing, direction = (
        np.array(grid.get(name).split(), float) for name in ("Origin", "Spacing", "Direction")
    )
    exported = np.frombuffer(base64.b64decode(grid.find(".//DataArray[@Name='velocity']").text)[8:], "<f4").reshape(
        17, 25, 27, 3
    )
    points = origin + (np.stack(np.indices((17, 25, 27))[::-1], axis=-1) * spacing) @ direction.reshape(3, 3).T
    np.testing.assert_allclose(exported, marker(points, 7)[..., None] * VELOCITY, atol=4)
    active, mask = (
        np.frombuffer(base64.b64decode(grid.find(f".//DataArray[@Name='{name}']").text)[8:], "<f4")
        for name in (grid.find(".//PointData").get("Vectors"), "mask")
    )
    np.testing.assert_allclose(active.reshape(-1, 3), exported.reshape(-1, 3) / 100 * mask[:, None])  # mm per ms
    assert mask.all()


def test_water_fat_with_names_in_any_script(tmp_path, tool):
    te_ms = (1.2, 2.2, 3.2, 4.2)
    echoes, _, field, flat = dixon_phantom(te_ms, (1, 48, 44))
    study = (
        "<studyInformation><studyDate>2026-03-04</studyDate><studyInstanceUID>XXXX</studyInstanceUID>"
        "</studyInformation>"
    )
    stream = (
        acquire(echoes, te_ms=te_ms)
        .edited("Secret\\^Name", "Müller^Ζωή=山田^太郎")
        .edited(">test<", ">../a\\b &lt;c&gt;<")
    )
    files = to_dicom(
        stream.edited("</subjectInformation>", f"</subjectInformation>{study}"),
        tmp_path,
        "--png",
        tmp_path / "dixon.png",
    )
    assert (files[0].PatientName, files[0].StudyDate, files[0].ProtocolName) == (
        "Müller^Ζωή=山田^太郎",
        "20260304",
        "../a/b <c>",
    )
    hertz, _ = values_and_points(file for file in files if "FIELD_MAP" in file.ImageType)
    assert np.median(abs(hertz - field)[flat]) < 1
    assert len(files) == 8
    assert_valid(files, tool)


def test_images_wait_on_disk_until_the_pacs_answers(tmp_path, tool):
    port, archive = free_port(), tmp_path / "archive"
    archive.mkdir()
    pacs = "--pacs", f"ARCHIVE@127.0.0.1:{port}"
    words = plain().write(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5", "--dicom", tmp_path / "kept", *pacs
    assert "phasecycle store" in phasecycle("recon", *words, "--pacs-retries", 0, status=1).stderr
    assert len(list(tmp_path.glob("kept/*/*.dcm"))) == 2

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with serving(tmp_path, "--dicom", tmp_path / "online", *pacs, "--pacs-retries", 6) as server:
        assert server.ask(named("auto") + scan_bytes(plain())).succeeded  # its first attempt finds no PACS
        with subprocess.Popen([tool("storescp"), "-od", archive, str(port)]) as storescp:
            try:
                wait_until(listening)
                phasecycle("store", tmp_path / "kept", *pacs)
                wait_until(lambda: "Stored 2 images" in server.log.read_text())
            finally:
                storescp.kill()
    stored, written = (
        {pydicom.dcmread(path).SOPInstanceUID for path in paths}
        for paths in (archive.iterdir(), tmp_path.rglob("*.dcm"))
    )
    assert stored == written and len(stored) == 4
