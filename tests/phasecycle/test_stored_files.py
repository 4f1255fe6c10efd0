"""What each release stored opens whole. The ismrmrd package says what the files hold."""

from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest

import phasecycle

FILES = sorted((Path(__file__).parents[1] / "stored").glob("*.h5"))
pytestmark = pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)


def stored_in(path):
    """Each role's pixels, and the warnings."""
    pixels = {}
    with ismrmrd.Dataset(str(path), create_if_needed=False, mode="r") as dataset:
        for name in set(dataset.list()) - {"xml"}:
            image = dataset.read_image(name, 0)
            pixels[image.meta["PhaseCycleRole"]] = image.data[0, 0]
    return pixels, image.meta["PhaseCycleWarnings"]


def test_it_loads_with_its_pixels_warnings_and_doubts(path):
    pixels, warnings = stored_in(path)
    images = phasecycle.load(path)
    assert len(pixels) >= 7 and set(images) == set(pixels)
    for role in pixels:
        np.testing.assert_array_equal(images[role], pixels[role])
    assert images.warnings == warnings
    assert images.doubts == [text for text in warnings if text.startswith("Check these images")]


def test_it_is_exported_and_measured(path, tmp_path):
    fraction = stored_in(path)[0]["fat_fraction"]
    images = phasecycle.load(path)
    phasecycle.save(images, dicom=tmp_path / "dicom", nifti=tmp_path / "nifti", report=tmp_path / "report.html")
    np.testing.assert_array_equal(
        nibabel.load(tmp_path / "nifti/fat_fraction.nii.gz").get_fdata().squeeze().T, fraction
    )
    names = [pydicom.dcmread(file).SeriesDescription for file in tmp_path.rglob("*.dcm")]
    assert [name.startswith("CHECK") for name in names] == [bool(images.doubts)] * len(images)
    assert "cannot tell pure water" in (tmp_path / "report.html").read_text()

    (tmp_path / "all.csv").write_text("name,x_mm,y_mm,z_mm,radius_mm\nall,0,0,0,100")
    (row,) = (
        row for row in phasecycle.measure(path, regions=tmp_path / "all.csv") if row.quantity == "fat_fraction_percent"
    )
    assert row.value == pytest.approx(fraction[fraction != 0].mean(), abs=1e-3)
