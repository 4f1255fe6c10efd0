"""Echo images as scanners export them, and as dcm2niix converts them."""

import json
import shutil
import subprocess
from contextlib import suppress

import nibabel
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydicom import Dataset
from pydicom.uid import EnhancedMRImageStorage, ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.spatial.transform import Rotation

import phasecycle
from phasecycle import InputError
from phasecycle.readers.echo_images import pairing, source
from phasecycle.scans.inputs import Input
from tests.support.arrays import gaussian
from tests.support.findings import codes
from tests.support.patients import core, echoes_of, patient, truth_of

TE_MS = 1.2, 2.15, 3.1, 4.05, 5.0, 5.95
SCANS = [patient("water_fat", shape=(1, 44, 52), te_ms=TE_MS, liver_fat_percent=fat, arms=False) for fat in (5, 25)]
ECHOES = np.array([echoes_of(scan) for scan in SCANS])
ECHOES += gaussian(np.random.default_rng(0), ECHOES.shape, 0.01)
LIVER = core(abs(truth_of(SCANS[1])["fat_fraction"] - 25) < 1, 1)
AXES, CORNER = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix(), np.array([-80.0, -60, 12])
# The stored integers, and their slope and intercept.
STORED = {
    "M": lambda image: (2000 * abs(image), 1, 0),
    "P": lambda image: (np.angle(image) / np.pi * 2048 + 2048, 2, -4096),
    "R": lambda image: (1500 * image.real + 2048, 7.5, -15360),
    "I": lambda image: (1500 * image.imag + 2048, 7.5, -15360),
}


def tagged(**tags):
    (dataset := Dataset()).update(tags)
    return dataset


def saved(path, pixels, **tags):
    file = tagged(
        **{"SOPClassUID": MRImageStorage, "SOPInstanceUID": generate_uid(), "Modality": "MR", "Manufacturer": "SIEMENS"}
        | {"PatientName": "Secret^Name", "PatientID": "Secret42", "StudyDate": "20260102", "StudyTime": "0930"}
        | {
            "StudyInstanceUID": "1.2.3",
            "FrameOfReferenceUID": "1.2.4",
            "ScanningSequence": "GR",
            "MRAcquisitionType": "2D",
        }
        | {"MagneticFieldStrength": 3, "ImagingFrequency": 127.732434, "RepetitionTime": 200, "FlipAngle": 4}
        | {
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 12,
            "HighBit": 11,
        }
        | {"PixelRepresentation": 0, "Rows": pixels.shape[-2], "Columns": pixels.shape[-1]}
        | tags
    )
    file.PixelData, file.file_meta = pixels.round().clip(0, 4095).astype("<u2").tobytes(), pydicom.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    file.save_as(path, enforce_file_format=True)


def frames(echoes, part):
    for z, echo in np.ndindex(echoes.shape[:2]):
        pixels, slope, intercept = STORED[part](echoes[z, echo])
        place = {"ImagePositionPatient": (CORNER + 9 * z * AXES[2]).round(4).tolist(), "PixelSpacing": [4, 3]}
        place |= {"ImageOrientationPatient": AXES[:2].ravel().round(7).tolist(), "SliceThickness": 7}
        yield z, echo, pixels, place | {"RescaleSlope": slope, "RescaleIntercept": intercept}


def classic(folder, echoes=ECHOES, parts="MP", first=7, **more):
    for series, part in enumerate(parts, first):
        for z, echo, pixels, tags in frames(echoes, part):
            tags |= {
                "SeriesNumber": series,
                "SeriesInstanceUID": f"1.2.3.{series}",
                "InstanceNumber": 10 * echo + z + 1,
            }
            tags |= {"EchoTime": TE_MS[echo], "EchoNumbers": echo + 1, "ImageType": ["ORIGINAL", "PRIMARY", part, "ND"]}
            saved(folder / f"series{series}" / f"{z}{echo}", pixels, **tags | more)
    return folder


def enhanced(path):
    pixels, groups = [], []
    for part, name in (("I", "IMAGINARY"), ("M", "MAGNITUDE"), ("R", "REAL")):
        for _, echo, values, tags in frames(ECHOES, part):
            macros = {
                "MREchoSequence": {"EffectiveEchoTime": TE_MS[echo]},
                "MRImageFrameTypeSequence": {"ComplexImageComponent": name},
                "PlanePositionSequence": tags,
            }
            pixels.append(values)
            groups.append(tagged(**{key: [tagged(**macro)] for key, macro in macros.items()}))
    tags = {"SOPClassUID": EnhancedMRImageStorage, "SeriesNumber": 401, "NumberOfFrames": len(pixels)}
    saved(path, np.array(pixels), PerFrameFunctionalGroupsSequence=groups, **tags)
    return path


def livers(images):
    return images["fat_fraction"][:, LIVER].mean(axis=1)


@pytest.mark.parametrize(
    "write", [classic, lambda folder: classic(folder, ECHOES.conj(), "RI"), lambda f: enhanced(f / "a")]
)
def test_the_maps_lie_on_the_inputs_grid_and_in_its_study_whatever_the_sign(tmp_path, write):
    images = phasecycle.reconstruct(write(tmp_path / "in"))
    assert livers(images) == pytest.approx([5, 25], abs=0.6) and not images.doubts
    assert np.median((images["field_map"][0] - truth_of(SCANS[0])["field_map"])[LIVER]) == pytest.approx(0, abs=2)
    images.save(dicom=tmp_path / "out")
    file = pydicom.dcmread(sorted(tmp_path.glob("out/*/*fat_fraction*"))[1])
    assert (file.StudyInstanceUID, file.FrameOfReferenceUID, file.PatientID) == ("1.2.3", "1.2.4", "Secret42")
    assert (file.StudyDate, file.StudyTime, file.PixelSpacing, file.SliceThickness) == ("20260102", "093000", [4, 3], 7)
    assert file.ImagePositionPatient == pytest.approx(CORNER + 9 * AXES[2], abs=1e-3)
    assert file.ImageOrientationPatient == pytest.approx(AXES[:2].ravel(), abs=1e-5)


def test_nifti_from_dcm2niix_gives_maps_with_its_affine(tmp_path, tool):
    (folder := tmp_path / "nifti").mkdir()
    subprocess.run([tool("dcm2niix"), "-z", "y", "-f", "%s", "-o", folder, classic(tmp_path / "in")], check=True)
    for sidecar in folder.glob("*.json"):  # as an editor may save it
        sidecar.write_text(json.dumps({k.upper(): v for k, v in json.loads(sidecar.read_text()).items()}), "utf-16")
    images = phasecycle.reconstruct(folder)
    assert images.affine == pytest.approx(nibabel.load(next(folder.glob("*.gz"))).affine, abs=1e-3)
    assert images["fat_fraction"][:, LIVER[::-1]].mean(axis=1) == pytest.approx([5, 25], abs=0.6)


def as_nifti(folder, turn=2 * np.pi):
    folder.mkdir(exist_ok=True)
    for part, values in (("mag", abs(ECHOES)), ("phase", np.angle(ECHOES) / (2 * np.pi) * turn)):
        nibabel.save(
            nibabel.Nifti1Image(values.transpose(3, 2, 0, 1), np.diag([3, 4, 9, 1])), folder / f"a_part-{part}.nii"
        )
        told = {"EchoTime": [te / 1e3 for te in TE_MS], "MagneticFieldStrength": 3}
        (folder / f"a_part-{part}.json").write_text(json.dumps(told))
    return folder


@pytest.mark.parametrize("turn", [2 * np.pi, 360, 2000 * np.pi, 1.0])
def test_the_phases_unit_is_found(tmp_path, turn):
    kspace = phasecycle.read(as_nifti(tmp_path, turn)).kspace
    echoes = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (-2, -1)), norm="ortho"), (-2, -1))
    assert abs(echoes.reshape(ECHOES.shape) - ECHOES).max() < 0.01


def test_two_echoes_cannot_tell_the_sign_until_it_is_set(tmp_path):
    assert "unknown_precession" in codes(phasecycle.reconstruct(classic(tmp_path, ECHOES[:, :2])))
    assert "unknown_precession" not in codes(phasecycle.reconstruct(tmp_path, precession=1))


def test_what_is_missing_or_repeated_is_named(tmp_path):
    def refusal(cause, source=tmp_path, **options):
        with pytest.raises(InputError, match=cause):
            phasecycle.read(source, **options)

    refusal("no phase", classic(tmp_path, parts="M"))
    refusal("give the folder", tmp_path / "series7" / "00")
    (classic(tmp_path) / "series8" / "13").rename(tmp_path / ".aside")
    refusal(r"phase image of the echo at 4.05 ms in the slice at -?\d+.\d mm is missing")
    (tmp_path / ".aside").rename(tmp_path / "series8" / "13")
    shutil.copy(tmp_path / "series8" / "13", tmp_path / "copy")
    for path in tmp_path.glob("*/?2"):
        path.unlink()
    assert {"repeated_images", "missing_echo"} <= set(codes(phasecycle.reconstruct(tmp_path, max_iterations=1)))
    classic(tmp_path / "again", ECHOES[::-1], first=9)
    refusal("several scans.*--group 7,8")
    assert livers(phasecycle.reconstruct(tmp_path, group="9,10")) == pytest.approx([25, 5], abs=0.6)
    refusal("no series 3", group="3")
    classic(tmp_path / "series7", ECHOES[::-1], "M")
    refusal("repeated with other pixels", group="7,8")


def test_other_series_are_left_out_and_two_acquisitions_are_not_paired(tmp_path):
    classic(classic(tmp_path / "a"), ECHOES[:, :1], "M", first=2, PixelSpacing=[2, 2])
    (tmp_path / "a" / "notes.txt").write_text("hello")
    assert "other_series" in codes(phasecycle.reconstruct(tmp_path / "a", max_iterations=1))
    classic(classic(tmp_path / "b", parts="M", AcquisitionTime="1010"), parts="P", first=9, AcquisitionTime="1015")
    with pytest.raises(InputError, match="several scans"):
        phasecycle.read(tmp_path / "b")


def edited(folder, change):
    for path in list(filter(lambda path: path.is_file(), folder.rglob("*"))):
        change(file := pydicom.dcmread(path))
        file.save_as(path)
    return folder


def test_philips_scalings_are_found_in_each_place(tmp_path):
    def as_philips(file):
        gain = 1 - 0.05 * file.EchoNumbers  # each echo is a scan of its own
        file.PixelData = ((file.pixel_array - 2048.0) * gain + 2048).round().astype("<u2").tobytes()
        file.private_block(0x2005, "Philips Imaging DD 001", create=True).add_new(0x0E, "FL", gain)
        file.RealWorldValueMappingSequence = [tagged(RealWorldValueSlope=7.5, RealWorldValueIntercept=-15360.0)]
        del file.RescaleSlope, file.RescaleIntercept

    plain = phasecycle.reconstruct(folder := classic(tmp_path, parts="RI", Manufacturer="Philips"))
    images = phasecycle.reconstruct(edited(folder, as_philips))
    for role, tolerance in ("fat_fraction", 0.2), ("r2star", 1):
        assert images[role][:, LIVER].mean() == pytest.approx(plain[role][:, LIVER].mean(), abs=tolerance)
    with pytest.raises(InputError, match="nowhere negative"):
        phasecycle.read(edited(folder, lambda file: file.pop("RealWorldValueMappingSequence")))


def test_a_readout_down_the_columns_has_its_bipolar_error_corrected_on_the_inputs_grid(tmp_path):
    ramp = np.exp(1.5j * np.linspace(-1, 1, ECHOES.shape[2])[:, None] * (-1) ** np.arange(6)[:, None, None])
    images = phasecycle.reconstruct(classic(tmp_path / "a", ECHOES * ramp, InPlanePhaseEncodingDirection="ROW"))
    assert livers(images) == pytest.approx([5, 25], abs=1)
    plain = phasecycle.reconstruct(classic(tmp_path / "b"), max_iterations=1)
    np.testing.assert_allclose(images.affine, plain.affine, atol=1e-3)


def test_siemens_field_map_is_read_as_dicom_and_as_bids(tmp_path):
    hertz = np.linspace(-150, 150, ECHOES.shape[-1])
    echoes = abs(ECHOES[:, :2]) * np.exp(2e-3j * np.pi * hertz * np.array([0, TE_MS[1] - TE_MS[0]])[:, None, None])
    folder = classic(tmp_path / "dicom", echoes, SequenceName="*fm2d2r")
    for path in folder.glob("series8/?0"):
        path.unlink()
    (bids := tmp_path / "fmap").mkdir()
    volumes = {"magnitude1": abs(echoes[:, 0]), "magnitude2": abs(echoes[:, 1]), "phasediff": np.angle(echoes[:, 1])}
    for name, values in volumes.items():
        nibabel.save(nibabel.Nifti1Image(values.T.astype("f4"), np.diag([3, 4, 9, 1])), bids / f"sub-1_{name}.nii")
    (bids / "sub-1_phasediff.json").write_text(json.dumps({"EchoTime1": TE_MS[0] / 1e3, "EchoTime2": TE_MS[1] / 1e3}))
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "phasediff.json").write_text('{"MagneticFieldStrength": 3, "Units": "rad"}')
    for place in folder, bids:
        assert abs(phasecycle.reconstruct(place, precession=1)["field_map"] - hertz)[:, LIVER].max() < 3


@pytest.mark.parametrize(
    "packer", [["dcmcjpeg"], ["dcmcjpls"], ["dcmcrle"], ["dcmconv", "+td"], ["dcmconv", "-F", "+ti"]]
)
def test_compressed_deflated_and_bare_files_give_the_same_echoes(tmp_path, tool, packer):
    plain = phasecycle.read(classic(tmp_path, ECHOES[:1, :3]), precession=1).kspace
    for path in list(tmp_path.glob("*/*")):
        subprocess.run([tool(packer[0]), *packer[1:], path, path], check=True)
    assert np.array_equal(phasecycle.read(tmp_path, precession=1).kspace, plain)


def test_slices_at_uneven_places_stay_where_they_are(tmp_path):
    def moved(file):
        file.ImagePositionPatient = (file.ImagePositionPatient + 4 * AXES[2] * (file.InstanceNumber % 10 == 3)).tolist()

    scan = phasecycle.read(edited(classic(tmp_path, ECHOES[[0, 1, 0]]), moved), precession=1)
    assert np.linalg.norm(np.diff(scan.affines[:, :3, 3], axis=0), axis=1) == pytest.approx([9, 13], abs=1e-2)


def test_echoes_of_the_type_t2_star_are_no_finished_maps(tmp_path):
    folder = edited(classic(tmp_path), lambda file: file.ImageType.insert(2, "T2_STAR"))
    assert phasecycle.read(folder, precession=1).te_ms == TE_MS


def test_echoes_without_times_of_their_own_take_the_typed_ones(tmp_path):
    plain = phasecycle.read(classic(tmp_path / "plain"), precession=1).kspace
    general_electric = classic(tmp_path / "dicom", EchoTime=TE_MS[0])
    for sidecar in list(as_nifti(tmp_path / "volumes").glob("*.json")):
        sidecar.unlink()
    for folder in general_electric, tmp_path / "volumes", bids(tmp_path / "files", "gre", sidecar=None):
        with pytest.raises(InputError, match="set te_ms to all 6"):
            phasecycle.read(folder)
        kspace = phasecycle.read(folder, te_ms=TE_MS, field_strength_t=3, precession=1).kspace
        assert abs(kspace / abs(kspace).max() - plain / abs(plain).max()).max() < 1e-3


def bids(folder, stem, echoes=ECHOES, sidecar=(("MagneticFieldStrength", 3),)):
    folder.mkdir(exist_ok=True)
    for echo, te_ms in enumerate(TE_MS):
        for part, values in ("mag", abs(echoes[:, echo])), ("phase", np.angle(echoes[:, echo])):
            name = f"{stem}_echo-{echo + 1}_part-{part}_MEGRE"
            nibabel.save(nibabel.Nifti1Image(values.T, np.diag([3, 4, 9, 1])), folder / f"{name}.nii")
            if sidecar:
                (folder / f"{name}.json").write_text(json.dumps(dict(sidecar, EchoTime=te_ms / 1e3)))
    return folder


def test_bids_runs_are_chosen_by_their_numbers_and_other_series_are_left_out(tmp_path):
    bids(bids(tmp_path, "sub-1_run-1"), "sub-1_run-02", ECHOES[::-1])
    nibabel.save(nibabel.Nifti1Image(np.ones((8, 8, 4, 5)), np.eye(4)), tmp_path / "sub-1_echo-1_bold.nii")
    (tmp_path / "sub-1_echo-1_bold.json").write_text('{"EchoTime": 0.03}')
    with pytest.raises(InputError, match=r"several scans.*--group 1\."):
        phasecycle.read(tmp_path)
    assert livers(phasecycle.reconstruct(tmp_path, group="2")) == pytest.approx([25, 5], abs=0.6)


def test_a_last_echo_without_sidecars_is_named(tmp_path):
    for sidecar in list(bids(tmp_path, "sub-1").glob("*echo-6*.json")):
        sidecar.unlink()
    scan = phasecycle.read(tmp_path, precession=1)
    assert scan.te_ms == pytest.approx(TE_MS[:5]) and "missing_echo" in codes(scan)


def test_siemens_integers_that_hardly_wrap_are_known_by_their_size():
    phases = np.linspace(-4000, 2500, 100).reshape(10, 10)
    assert pairing._turn(phases, np.ones((10, 10), bool), stored_range=0) == 8192


@pytest.mark.parametrize(
    ("tags", "cause"),
    [({"TriggerTime": 400}, "several cardiac phases"), ({"TemporalPositionIdentifier": 2}, "or dynamics")],
)
def test_several_moments_in_one_series_are_refused_as_such(tmp_path, tags, cause):
    classic(classic(tmp_path) / "later", ECHOES[::-1], **tags)
    with pytest.raises(InputError, match=cause):
        phasecycle.read(tmp_path)


def test_single_coils_flow_and_unlabelled_parts_are_refused_as_such(tmp_path):
    for coil in "B1", "B2":
        folder = classic(tmp_path / "coils" / coil, ECHOES[:1, :2])
        edited(folder, lambda file, coil=coil: file.private_block(0x51, "MR", create=True).add_new(0x0F, "LO", coil))
    classic(tmp_path / "flow", ECHOES[:, :1], SequenceName="fl2d1_v150in")
    classic(tmp_path / "anonymised", parts="M", Manufacturer="GE MEDICAL SYSTEMS")
    for name, cause in {"coils": "single coils", "flow": "raw data", "anonymised": "0043,102F"}.items():
        with pytest.raises(InputError, match=cause):
            phasecycle.read(tmp_path / name)


def test_filtered_phase_gives_no_map(tmp_path):
    images = phasecycle.reconstruct(
        edited(classic(tmp_path, abs(ECHOES)), lambda file: setattr(file, "EchoTime", 4 * file.EchoNumbers))
    )
    assert "filtered_phase" in codes(images) and "field_map" not in images


def test_a_bright_ball_in_quiet_air_is_not_blanked(tmp_path):
    radius = np.hypot(*np.meshgrid(*[np.linspace(-1.25, 1.25, 64)] * 2))
    echoes = (radius < 1) * (0.5 + 1.5 * radius**4) * np.exp([[[0]], [[0.9j]]])
    echoes = echoes[None] + gaussian(np.random.default_rng(0), (1, 2, 64, 64), 0.002)
    images = phasecycle.reconstruct(classic(tmp_path, echoes), precession=1, application="field_map")
    assert np.isfinite(images["field_map"][radius < 0.9]).all()


def test_maps_in_the_folder_of_their_echoes_are_no_input(tmp_path):
    images = phasecycle.reconstruct(folder := classic(tmp_path / "in"), max_iterations=1)
    images.save(tmp_path / "images.h5", dicom=folder, nifti=folder)
    assert phasecycle.reconstruct(folder, like=tmp_path / "images.h5").provenance.sha256 == images.provenance.sha256


def test_a_batch_takes_each_examination_as_a_scan(tmp_path):
    classic(tmp_path / "in" / "p1.v1")
    classic(tmp_path / "in" / "p2", ECHOES[::-1], StudyInstanceUID="1.2.9")
    scans = phasecycle.batch(tmp_path / "in", tmp_path / "out", uncertainty=True)
    assert [(scan.scan, scan.status) for scan in scans] == [("p1.v1", "ok"), ("p2", "ok")]
    assert scans[0].input_sha256 != scans[1].input_sha256
    disc = {"name": "a", "center_mm": CORNER + [3 * 20, 4 * 16, 0] @ AXES, "radius_mm": 12}
    rows = [row for row in phasecycle.measure(tmp_path / "out", regions=[disc]) if row.unit == "%"]
    assert [row.value for row in rows] == pytest.approx([5, 25], abs=0.6) and rows[0].low is None
    assert "ESPIRiT" not in phasecycle.methods(tmp_path / "out")


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    nifti = as_nifti(folder / "nifti")
    files = classic(folder / "classic", ECHOES[:1, :3]) / "series8" / "01", enhanced(folder / "enhanced" / "a")
    return [*files, nifti / "a_part-phase.nii", nifti / "a_part-mag.json"]


@pytest.fixture
def sign_is_remembered(monkeypatch):
    """Finding it takes far longer than reading, and most damage leaves the echoes as they were."""
    find, found = source.likelier_precession, {}

    def remembered(images, protocol):
        if (key := (images.tobytes(), images.shape, protocol)) not in found:
            found[key] = find(images, protocol)
        return found[key]

    monkeypatch.setattr(source, "likelier_precession", remembered)


@pytest.mark.usefixtures("sign_is_remembered")
@pytest.mark.parametrize(("which", "length"), [(0, 1000), (1, 3000), (2, 352), (3, 120)])
@given(share=st.floats(0, 1), junk=st.binary(min_size=1, max_size=4), is_cut=st.booleans())
def test_a_damaged_header_is_read_or_refused(sound, which, length, share, junk, is_cut):
    whole, at = sound[which].read_bytes(), int(share * length)
    sound[which].write_bytes(whole[:at] + (b"" if is_cut and junk[0] < 40 else junk + whole[at + len(junk) :]))
    try:
        with suppress(InputError), Input(sound[which].parents[not which]).open() as scan:
            assert sum(1 for _ in scan) == scan.count
    finally:
        sound[which].write_bytes(whole)
