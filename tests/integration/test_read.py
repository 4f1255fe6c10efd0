"""A file's k-space from Python, and what is saved of a result from arrays."""

import json

import nibabel
import numpy as np
import pytest

import phasecycle
from tests.support.arrays import blobs, coils, dixon_phantom, every, kspace_of, relative_error, with_phase
from tests.support.examples import EXAMPLES
from tests.support.shots import acquire_shots, spokes, stacked
from tests.support.streams import TRUTH, acquire, plain, several_slices

TE_MS = 1.2, 2.2, 3.2
ECHOES, FRACTION, _, FLAT = dixon_phantom(TE_MS, (1, 48, 40))
DIXON = acquire(ECHOES, te_ms=TE_MS)
VOLUME = blobs((4, 24, 20))
OBLIQUE = {"read_dir": (0.6, 0, 0.8), "slice_dir": (-0.8, 0, 0.6)}
SCANS = {
    "slices": lambda: several_slices(2, DIXON),
    "volume": lambda: plain(blobs((12, 24, 21))).changed(position=(5, -7, 9), **OBLIQUE),
    "cine": lambda: acquire(np.ones((3, 2, 1, 1, 1, 1)) * with_phase(TRUTH)).with_parameters(VENC_0=90),
    "spokes": lambda: acquire_shots(with_phase(TRUTH), spokes(40, TRUTH.shape[1:])),
    "stack": lambda: acquire_shots(with_phase(VOLUME), stacked(spokes(30, (24, 20)), 4), stack=True),
}
AXES = {
    "slices": "slice encode coil y x",
    "volume": "coil z y x",
    "cine": "frame encode coil y x",
    "spokes": "coil shot sample",
    "stack": "coil shot sample",
}


@pytest.mark.parametrize("name", SCANS)
def test_an_untouched_scan_gives_the_files_pixels_and_an_edited_one_follows(tmp_path, name):
    scan = phasecycle.read(path := SCANS[name]().write(tmp_path / "raw.h5"))
    assert scan.axes == tuple(AXES[name].split()) and scan.kspace.ndim == len(scan.axes)
    direct, read = phasecycle.reconstruct(path), phasecycle.reconstruct(scan)
    np.testing.assert_equal(dict(read), dict(direct))
    assert read.findings == direct.findings
    np.testing.assert_allclose(scan.affine[:, [0, 1, 3]], direct.affine[:, [0, 1, 3]], atol=1e-4)
    scan.kspace = 3 * scan.kspace
    role = next(iter(direct))
    assert relative_error(phasecycle.reconstruct(scan)[role], 3 * direct[role]) < 0.01


def test_kspace_and_physics_are_those_that_were_measured_and_suit_the_functions_on_arrays(tmp_path):
    scan = phasecycle.read(DIXON.write(tmp_path / "raw.h5"))
    np.testing.assert_array_equal(scan.kspace, kspace_of(ECHOES, 3)[:, :, 0])
    assert (scan.te_ms, scan.voxel_mm, scan.shape, scan.venc_cm_s) == (TE_MS, (2, 2), (48, 40), None)
    result = phasecycle.water_fat(scan.kspace, te_ms=scan.te_ms, field_strength_t=scan.field_strength_t)
    assert np.quantile(abs(result.fat_fraction - FRACTION[0])[FLAT[0]], 0.95) < 3


def test_edited_physics_counts_and_is_recorded(tmp_path):
    scan = phasecycle.read(acquire(ECHOES, te_ms=(2, 2.5, 3)).write(tmp_path / "raw.h5"))
    scan.te_ms = np.array(TE_MS)
    images = phasecycle.reconstruct(scan, seed=2)
    assert np.quantile(abs(images["fat_fraction"] - FRACTION[0])[FLAT[0]], 0.95) < 3
    images.save(nifti=tmp_path)
    assert json.loads((tmp_path / "water.json").read_text())["ReconstructionSettings"] == [
        "seed=2",
        "precession=1",
        "te_ms=1.2,2.2,3.2",
    ]


def test_a_file_without_a_calibration_region_takes_coil_maps_and_priors(tmp_path):
    path = several_slices(2, acquire(with_phase(TRUTH), every(2, 48, 0))).write(tmp_path / "raw.h5")
    seen, maps = set(), np.array([coils(TRUTH.shape)[:, 0]] * 2)
    images = phasecycle.reconstruct(path, coil_maps=maps, phase_prior=lambda _, image: seen.add(image.shape) or image)
    assert relative_error(images["magnitude"], TRUTH * [[[1]], [[2]]]) < 0.05
    assert seen == {(48, 40)} and {"own_coil_maps", "own_prior"} <= {finding.code for finding in images.findings}
    with pytest.raises(phasecycle.InputError, match="No calibration region"):
        phasecycle.reconstruct(phasecycle.read(path))
    with pytest.raises(phasecycle.InputError, match="2 slices"):
        phasecycle.reconstruct(path, coil_maps=maps[0])


def test_what_would_be_dropped_without_a_word_is_refused(tmp_path):
    scan = phasecycle.read(path := plain().write(tmp_path / "raw.h5"))
    for wrong, cause in (
        ({"center_line": 3}, "give it to read"),
        ({"group": "dataset"}, "read already"),
        ({"velocity_prior": print}, "magnitude, phase"),
        ({"temporl_prior": "off"}, "no setting"),
    ):
        with pytest.raises(phasecycle.InputError, match=cause):
            phasecycle.reconstruct(scan, **wrong)
    scan.kspace = scan.kspace[:, ::2]
    with pytest.raises(phasecycle.InputError, match="setting them to 0"):
        phasecycle.reconstruct(scan)
    with pytest.raises(phasecycle.InputError, match="holds raw data"):
        phasecycle.load(path)


def test_the_affine_is_that_of_the_nifti_file_and_places_the_centre(tmp_path):
    images = phasecycle.reconstruct(SCANS["volume"]().write(tmp_path / "raw.h5"))
    images.save(nifti=tmp_path)
    volume = nibabel.load(tmp_path / "magnitude.nii.gz")
    np.testing.assert_allclose(images.affine, volume.affine, atol=1e-4)
    np.testing.assert_array_equal(images["magnitude"].T, volume.get_fdata())
    np.testing.assert_allclose(images.affine @ [10, 12, 6, 1], [-5, 7, 9, 1], atol=1e-4)


def test_uneven_slices_have_no_affine(tmp_path):
    scan = several_slices(3)
    scan.heads["position"][scan.index["slice"] == 2, 2] = 30
    with pytest.raises(phasecycle.InputError, match="evenly spaced"):
        _ = phasecycle.reconstruct(scan.write(tmp_path / "raw.h5")).affine


@pytest.mark.parametrize(
    ("example", "role", "entries"),
    [
        ("aliased cine", "velocity_slice", {"VelocityEncoding": 100}),
        ("field map", "field_map", {"EchoTime1": 0.0024, "EchoTime3": 0.0072}),
        ("six echoes", "water", {"MagneticFieldStrength": 3}),
        ("partial Fourier", "magnitude", {"ReconstructionSettings": ["max_iterations=24", "tolerance=0"]}),
    ],
)
def test_a_result_from_arrays_is_saved_with_its_physics_and_findings(tmp_path, example, role, entries):
    reconstruct, kspace, _ = EXAMPLES[example]()
    phasecycle.save(
        result := reconstruct(kspace, **{"precession": -1} if role == "water" else {}),
        tmp_path / "images.h5",
        nifti=tmp_path,
    )
    saved = phasecycle.load(tmp_path / "images.h5")
    assert entries.items() <= json.loads((tmp_path / f"{role}.json").read_text()).items()
    assert set(result.findings) < set(saved.findings) and saved.doubts == result.doubts
    assert bool(saved.doubts) == (role == "water")
    np.testing.assert_array_equal(saved[role], getattr(result, role).squeeze())
