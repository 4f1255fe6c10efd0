"""What a PACS gets, and what is said when it does not."""

import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import phasecycle as package
from gadgets.outputs.dicom.pacs import Pacs, _Watchdog
from recon.errors import InputError, RunError
from tests.support.arrays import dixon_phantom
from tests.support.pacs import archive, stalling
from tests.support.programs import free_port, phasecycle
from tests.support.streams import acquire, plain, several_slices

PLAIN, TE_MS = plain(), (1.0, 1.9, 2.8, 3.7, 4.6)
OFFENCE = pydicom.Dataset()
OFFENCE.Status, OFFENCE.OffendingElement = 0xA900, [0x00100020]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dicom")
    phasecycle("recon", PLAIN.write(folder / "raw.h5"), "-o", folder / "out.h5", "--dicom", folder)
    return sorted(folder.glob("*/*.dcm"))


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ({"status": 0xA700}, r"status 0xA700 \(Refused: Out of"),
        ({"title": "OTHER"}, "rejected the title"),
        ({"is_busy": True}, "it is busy"),
        ({"status": OFFENCE}, "for PatientID"),
    ],
)
def test_a_pacs_error_gives_its_cause(files, behaviour, cause):
    with archive(**behaviour) as (address, _), pytest.raises(RunError, match=cause):
        Pacs.parse(address, "US", 0).store(files)


def test_a_silent_pacs_and_a_warning_status(files, caplog):
    with pytest.raises(RunError, match="no answer"):
        Pacs("ARCHIVE", "127.0.0.1", free_port(), retries=0).store(files)
    with archive(0xB000) as (address, stored):
        Pacs.parse(address, "US", 0).store(files)
    assert stored[0].SOPInstanceUID == pydicom.dcmread(files[0]).SOPInstanceUID
    assert "stored 2 images with the warning status 0xB000" in caplog.text


@pytest.mark.parametrize(("count", "trickles"), [(0, False), (20, True), (250, False), (250, True)])
def test_a_link_that_stalls_within_a_reply_is_given_up(files, count, trickles):
    with archive() as (address, _), ThreadPoolExecutor(1) as thread, stalling(address, count, trickles) as link:
        sending = thread.submit(replace(Pacs.parse(link, "US", 0), patience_s=1).store, files)
        with pytest.raises(RunError, match="no answer" if count < 100 else "stopped answering"):
            sending.result(30)  # a trickle would take twice that


def test_images_do_not_wait_for_delayed_acknowledgements(files, monkeypatch):
    guard, options = _Watchdog.guard, []

    def watch(watchdog, link):
        guard(watchdog, link)
        options.append(link.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY))

    monkeypatch.setattr(_Watchdog, "guard", watch)
    with archive() as (address, _):
        Pacs.parse(address, "US", 0).store(files)
    assert options == [1]


@pytest.mark.parametrize("syntax", [None, pydicom.uid.ImplicitVRLittleEndian])
def test_files_go_as_they_are_unless_the_pacs_takes_only_implicit_types(files, syntax):
    with archive(syntax=syntax) as (address, stored):
        Pacs.parse(address, "US", 0).store(files)
    own = pydicom.dcmread(files[0])
    assert (stored[0].PixelData, stored[0].SeriesDescription) == (own.PixelData, own.SeriesDescription)
    assert stored[0].get_item("SeriesNumber").is_implicit_VR == bool(syntax)


def test_a_duplicate_counts_as_stored_and_half_a_file_is_not_sent(files, tmp_path):
    (half := tmp_path / "half.dcm").write_bytes(files[0].read_bytes()[:-1000])
    with archive(0x0111) as (address, stored), pytest.raises(RunError, match=r"1 of 3 .*half.dcm is truncated"):
        Pacs.parse(address, "US", 0).store([half, *files])
    assert len(stored) == 2


def test_any_legal_title_is_taken_and_no_other():
    assert Pacs.parse("PACS#1@b@127.0.0.1:104", "US 1", 0).title == "PACS#1@b"
    for title, own in (("  ", "US"), ("A", " "), ("A\\B", "US"), ("A" * 17, "US")):
        with pytest.raises(InputError, match="malformed"):
            Pacs.parse(f"{title}@127.0.0.1:104", own, 0)


def dicom_of(images, folder):
    images.save(dicom=folder)
    return [pydicom.dcmread(path) for path in sorted(folder.glob("*/*.dcm"))]


def made(stream, folder, **settings):
    return package.reconstruct(stream.write(folder / f"{len(list(folder.iterdir()))}.h5"), **settings)


def test_identifiers_arrive_whole_or_the_change_is_said(tmp_path, caplog):
    name = "Константинопольская^Александра^Владимировна"
    study = "<accessionNumber>12345678901234567</accessionNumber><studyInstanceUID>1.2.03.4.5</studyInstanceUID>"
    stream = PLAIN.edited(r"Secret\^Name", name).edited("<meas", f"<studyInformation>{study}</studyInformation><meas")
    first, second = (dicom_of(made(stream, tmp_path, seed=seed), tmp_path / f"d{seed}")[0] for seed in (1, 2))
    assert (first.PatientName, first.AccessionNumber) == (name, "")
    assert first.StudyInstanceUID == second.StudyInstanceUID != "1.2.03.4.5"
    for text in (caplog.text, first.ImageComments):
        assert "AccessionNumber is left out, StudyInstanceUID is replaced" in text and "1234567" not in text


def test_a_second_export_is_the_same_series_and_other_settings_are_another(tmp_path):
    def uids(files):
        return {(file.StudyInstanceUID, file.SeriesInstanceUID, file.SOPInstanceUID) for file in files}

    stream = several_slices(2).edited("</TR>", "</TR><flipAngle_deg>7</flipAngle_deg>")
    (images := made(stream, tmp_path)).save(tmp_path / "images.h5")
    first = dicom_of(images, tmp_path / "a")
    assert uids(first) == uids(dicom_of(package.load(tmp_path / "images.h5"), tmp_path / "b")) and len(uids(first)) == 4
    other = dicom_of(made(stream, tmp_path, phase_weight=2), tmp_path / "c")
    assert {file.SeriesInstanceUID for file in first}.isdisjoint(file.SeriesInstanceUID for file in other)
    assert other[0].FlipAngle == 7 and other[0].DerivationDescription.endswith("Settings: phase_weight=2")


def test_one_doubted_slice_shows_in_the_name_of_the_whole_series(tmp_path):
    stream = several_slices(2)
    stream.data[-2] = stream.data[-2] + 200 * (np.arange(40) < 5)
    files = dicom_of(made(stream, tmp_path), tmp_path / "dicom")
    assert {file.SeriesDescription for file in files[:2]} == {"CHECK test phasecycle magnitude"}
    assert [file.ImageComments.startswith("Check") for file in files[:2]] == [False, True]


def test_two_echoes_give_no_fat_fraction_and_say_why(tmp_path):
    stream = acquire(dixon_phantom((1.15, 2.3), (1, 48, 44))[0], te_ms=(1.15, 2.3))
    files = {file.ImageType[3]: file for file in dicom_of(made(stream, tmp_path), tmp_path / "dicom")}
    assert "FAT_FRACTION" not in files and "fat fraction withheld" in files["WATER"].ImageComments


def test_windows_suit_iron_and_dim_water_and_only_masked_pixels_are_padding(tmp_path):
    echoes, fraction, _, flat = dixon_phantom(TE_MS, (1, 48, 44))
    iron = np.exp(-0.36 * np.multiply.outer(TE_MS, fraction < 50))
    images = made(acquire(echoes * iron * np.where(fraction > 90, 5, 1), te_ms=TE_MS), tmp_path)
    files = {file.ImageType[3]: file for file in dicom_of(images, tmp_path / "dicom")}
    assert 450 < files["R2_STAR_MAP"].WindowWidth <= 800
    assert np.median(files["WATER"].pixel_array[flat[0] & (fraction[0] < 10)]) > 0.5 * files["WATER"].WindowWidth
    for kind, role in (("FAT_FRACTION", "fat_fraction"), ("FIELD_MAP", "field_map")):
        assert np.array_equal(files[kind].pixel_array == files[kind].PixelPaddingValue, np.isnan(images[role]))
