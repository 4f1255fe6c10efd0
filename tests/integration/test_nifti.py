"""NIfTI files, against dcm2niix on our own DICOM, and the choice of series."""

import json
import subprocess

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gadgets.mrd.header import Header
from phasecycle.export.image_files import read_images
from phasecycle.export.nifti import write_nifti
from recon import InputError
from tests.support.arrays import blobs, dixon_phantom, pipe_phantom, relative_error, with_phase
from tests.support.programs import phasecycle, serving
from tests.support.streams import TRUTH, acquire, plain, several_slices

TE_MS = 1.2, 2.15, 3.1
DIXON = acquire(dixon_phantom(TE_MS, (40, 36))[0][:, None], te_ms=TE_MS)


def written(scan, folder, **settings):
    images = sorted(scan.reconstruct(**settings), key=lambda image: int(image.head["image_series_index"]))
    return [path.name for path in write_nifti(folder, Header(scan.xml.encode()), images)]


@pytest.mark.parametrize("handedness", [1, -1])
def test_an_oblique_off_centre_volume_lies_where_dcm2niix_puts_it(tool, tmp_path, handedness):
    read, phase, normal = Rotation.from_euler("xyz", [20, -35, 15], degrees=True).as_matrix()
    scan = acquire(blobs((6, 27, 20)) + 0j, voxel=(4, 2.5, 1.5))
    scan = scan.changed(read_dir=read, phase_dir=phase, slice_dir=handedness * normal, position=(31, -17, 52))
    words = "--nifti", tmp_path / "ours", "--dicom", tmp_path / "dicom", "--set", "series=magnitude"
    phasecycle("recon", scan.write(tmp_path / "raw.h5"), "-o", tmp_path / "images.h5", *words)
    subprocess.run([tool("dcm2niix"), "-z", "n", "-f", "theirs", "-o", tmp_path, tmp_path / "dicom"], check=True)
    ours, theirs = (
        nibabel.as_closest_canonical(nibabel.load(tmp_path / name)) for name in ("ours/magnitude.nii.gz", "theirs.nii")
    )
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=2e-3)
    np.testing.assert_allclose(ours.get_qform(), theirs.affine, atol=2e-3)
    assert relative_error(*(one.get_fdata() / one.get_fdata().mean() for one in (ours, theirs))) < 2e-3


def test_frames_are_the_fourth_axis_and_a_sidecar_describes_them(tmp_path):
    magnitude, profile = pipe_phantom((1, 32, 36), (1, 0, 0))
    phases = np.multiply.outer(np.outer([10, 70, -20], [0, np.pi / 100]), profile)
    scan = acquire((magnitude * np.exp(1j * phases))[:, :, None]).with_parameters(VENC_0=100)
    assert written(scan, tmp_path) == ["magnitude.nii.gz", "velocity_slice.nii.gz", "angiogram.nii.gz"]
    velocity, text = nibabel.load(tmp_path / "velocity_slice.nii.gz"), (tmp_path / "velocity_slice.json").read_text()
    assert velocity.get_fdata()[18, 16, 0] == pytest.approx([10, 70, -20], abs=2)
    assert velocity.header.get_zooms() == pytest.approx((2, 2, 5, 0.05))
    wanted = {"Units": "cm/s", "TriggerTimes": [0, 0.05, 0.1], "FourthAxis": {"frame": 3}, "VelocityEncoding": 100}
    assert wanted.items() <= json.loads(text).items()
    assert "Secret" not in text


def test_slices_that_no_affine_holds_go_into_parts_which_no_other_scan_replaces(tmp_path):
    scan = several_slices(4)
    scan.heads["position"][scan.index["slice"] == 3] = 0, 0, 40
    assert written(scan, tmp_path, series="magnitude") == ["magnitude_part1.nii.gz", "magnitude_part2.nii.gz"]
    assert nibabel.load(tmp_path / "magnitude_part2.nii.gz").affine[2, 3] == 40
    before = (tmp_path / "magnitude_part1.nii.gz").read_bytes()
    with pytest.raises(InputError, match="of another scan"):
        written(plain(), tmp_path)
    assert (tmp_path / "magnitude_part1.nii.gz").read_bytes() == before and not (tmp_path / "phase.nii.gz").exists()


def test_send_gives_the_chosen_series_in_physical_units(tmp_path):
    raw, words = DIXON.write(tmp_path / "raw.h5"), ("--set", "series=Water,fat_fraction")
    phasecycle("recon", raw, "-o", tmp_path / "file.h5", "--nifti", tmp_path / "file", *words)
    with serving(tmp_path) as server:
        outputs = "--nifti", tmp_path / "sent", "--report", tmp_path / "sent.html"
        phasecycle("send", raw, "-o", tmp_path / "sent.h5", "--port", server.port, *outputs, *words)
    assert [image.role for image in read_images(tmp_path / "sent.h5")] == ["water", "fat_fraction"]
    assert '"title": "fat fraction"' in (tmp_path / "sent.html").read_text()
    for name in ("water", "fat_fraction"):
        sent, file = (nibabel.load(tmp_path / way / f"{name}.nii.gz").get_fdata() for way in ("sent", "file"))
        assert np.array_equal(np.isnan(sent), np.isnan(file))
        assert relative_error(*(np.nan_to_num(one).clip(0) for one in (sent, file))) < 2e-3


def test_series_never_leaves_the_operator_without_images():
    images = plain().reconstruct(series="water")
    assert [image.role for image in images] == ["magnitude", "phase"]
    assert "series names nothing" in images.warnings
    with pytest.raises(InputError, match=r"'watr'; choose among .*water"):
        plain().reconstruct(series="watr")
    with pytest.raises(InputError, match="choose among magnitude, phase"):
        plain().reconstruct(series="water", application="partial_fourier")


@pytest.mark.parametrize(
    ("name", "cause"), [("raw.h5", "no 2D images"), ("no.h5", "not exist"), ("text", "no file of")]
)
def test_report_names_what_is_no_image_file(tmp_path, name, cause):
    plain().write(tmp_path / "raw.h5")
    (tmp_path / "text").write_text("hello")
    assert cause in phasecycle("report", tmp_path / name, "-o", tmp_path / "report.html", status=2).stderr
    assert not (tmp_path / "report.html").exists()


def test_a_field_maps_sidecar_has_what_bids_asks_for(tmp_path):
    echoes = np.array([with_phase(TRUTH)] * 2)
    scan = acquire(echoes, te_ms=(4.6, 6.9), voxel=(3, 2, 2)).edited("</TR>", "</TR><flipAngle_deg>12</flipAngle_deg>")
    several_slices(2, scan).write(tmp_path / "raw.h5")
    run = phasecycle("recon", tmp_path / "raw.h5", "-o", tmp_path / "out.h5", "--nifti", tmp_path)
    assert "warning" not in run.stderr
    wanted = {"EchoTime1": 0.0046, "EchoTime2": 0.0069, "SliceThickness": 3, "FlipAngle": 12, "Manufacturer": "Acme"}
    assert wanted.items() <= json.loads((tmp_path / "field_map.json").read_text()).items()
