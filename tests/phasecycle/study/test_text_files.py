"""Manifests, regions and settings, as spreadsheets and people save them."""

import csv
import gzip
import io
import unicodedata
from contextlib import suppress
from datetime import date
from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets.settings import parse_settings
from phasecycle.study.manifest import read_manifest, study_of
from phasecycle.study.names import distinct_names
from phasecycle.study.patients import Patient
from phasecycle.study.regions import Shape, read_labels, read_shapes
from phasecycle.study.settings_file import read_settings
from recon import InputError

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])


def saved(path, rows, encoding, separator, ending):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending).writerows([*rows, [""] * len(rows[0])])
    path.write_bytes(text.getvalue().encode(encoding))
    return path


@given(ENCODINGS, st.sampled_from(",;\t"), st.sampled_from(["\n", "\r\n", "\r"]), st.sampled_from(".,"))
def test_a_table_reads_alike_however_it_was_saved(tmp_path, encoding, separator, ending, point):
    rows = [["Name", "X (mm)", "Y (mm)", "Z (mm)", " Radius (mm) "], ["Großer, Lappen", f"-1{point}5", "2", "3", "4"]]
    shapes = read_shapes(saved(tmp_path / "regions.csv", rows, encoding, separator, ending))
    assert shapes == [Shape("Großer, Lappen", (-1.5, 2, 3), (), 4)]
    rows = [['The "big" study, 2027', "", ""], ["File", "Subject", "Site"], ["a\\meas.dat", "007", "Zürich; Nord"]]
    rows += [["Total", "1", ""]]
    (member,) = read_manifest(saved(tmp_path / "manifest.csv", rows, encoding, separator, ending))
    assert (member.file, member.labels) == (tmp_path / "a/meas.dat", {"subject": "007", "site": "Zürich; Nord"})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"name,x,y,z,radius_mm\na,1,2,3,4", "unknown 'x'"),
        (b"PK\x03\x04", "workbook"),
        (b"name,x_mm,y_mm,z_mm,radius_mm\na,1,5,2,3,4", "more cells"),
        (b"name,x_mm,y_mm,z_mm,radius_mm\na,1,2,3,4 cm", "without its unit"),
        (b'[{"name": "a", "center_mm": [0, 0, 0], "radius_mm": 4, "norml": [1, 0, 0]}]', "unknown 'norml'"),
        (b'[{"name": "a", "center_mm": [0, 0, 0], "radius_mm": 4, "normal": [0, 0, 0]}]', "is zero"),
        (b'{"regions": [}', "not valid JSON"),
        (b'[{"name": "a", "center_mm": [0, 0, 0], "radius_mm": 4, "radius_mm": 5}]', "twice"),
        (b'[{"name": "a", "center_mm": [0, 0, 0], "radius_mm": 4, "Radius (mm)": 5}]', "twice"),
        (b'[{"name": "a", "center_mm": [0, 0, 0], "x_mm": 3, "radius_mm": 4}]', "both"),
        (b"region,x_mm,y_mm,z_mm,radius_mm\na,1,2,3,4", "no row of headings with name"),
        (b"name,x_mm,y_mm,z_mm,radius_mm\n" + 201 * b"a" + b",1,2,3,4", "limit of 200"),
    ],
)
def test_a_slip_in_the_regions_is_named(tmp_path, content, cause):
    (tmp_path / "regions").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_shapes(tmp_path / "regions")


@pytest.mark.parametrize(
    "text",
    [
        "# the study\nuncertainty = on\nTE_MS = 1.2,2.4  # ms\n",
        '[phasecycle]\nuncertainty = "on"\nte-ms: 1.2,2.4\n',
        '{"uncertainty": true, "te_ms": [1.2, 2.4]}',
    ],
)
def test_settings_are_read_in_each_form(tmp_path, text):
    (tmp_path / "settings").write_text(text, "utf-16")
    assert parse_settings(read_settings(tmp_path / "settings")).chosen == {"te_ms": "1.2,2.4", "uncertainty": "on"}


SOUND = (
    b'{"regions": [{"name": "a", "center_mm": [1, 2, 3], "normal": [0, 1, 1], "radius_mm": 4}]}',
    b'[{"name": "a", "outline_mm": [[1, 2, 3], [0, 1, 3], [5, 5, 3]]}]',
    b'file,name,center_mm,radius_mm\n"a.h5",b,"1,2,3",4\n',
    b"seed = 3\n",
)


@given(st.sampled_from(SOUND), st.integers(0, 90), st.integers(0, 9), st.text('[]{}",:;=\n\0 0e-nul\xff', max_size=6))
def test_a_damaged_file_is_read_or_refused(tmp_path, content, start, length, text):
    (path := tmp_path / "file").write_bytes(content[:start] + text.encode("latin-1") + content[start + length :])
    for read in (read_shapes, read_settings, lambda path: study_of([], path, tmp_path / "out").members):
        with suppress(InputError):
            assert isinstance(read(path), list | dict)


@given(st.lists(st.lists(st.sampled_from(["a", "A", "a_a", "meas", "a:"]), min_size=1, max_size=3), max_size=8))
def test_no_two_scans_get_one_name(paths):
    names = distinct_names([(Path("/", *parts), "") for parts in paths], {"meas"})
    assert len({name.casefold() for name in [*names, "meas"]}) == len(paths) + 1


def test_a_workbook_reads_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet()
    for row in (
        ["Liver study"],
        [],
        ["File", "Subject", "Day", "Dose"],
        ["a.h5", 7, date(2026, 3, 1), 0.07],
        ["Total", 1],
    ):
        sheet.append(row)
    sheet["B4"].number_format = "000"
    sheet["D4"].number_format = "0%"
    book.save(path := tmp_path / "manifest.xlsx")
    (member,) = read_manifest(path)
    assert member.labels == {"subject": "007", "day": "2026-03-01", "dose": "7%"}
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="Several sheets"):
        read_manifest(path)


@pytest.mark.parametrize("forms", [("NFC", "NFD"), ("NFD", "NFC")])
def test_either_spelling_of_an_accent_finds_the_file(tmp_path, forms):
    typed, stored = (unicodedata.normalize(form, "Zürich/Müller.h5") for form in forms)
    (tmp_path / stored).parent.mkdir()
    (tmp_path / stored).touch()
    (tmp_path / "manifest.csv").write_text(f"file\n{typed}\n")
    assert read_manifest(tmp_path / "manifest.csv")[0].file.samefile(tmp_path / stored)


def test_a_bare_name_finds_its_file_unless_two_have_it(tmp_path):
    (tmp_path / "manifest.csv").write_text("file\nmeas.h5\n")
    for site in "ab":
        (tmp_path / site).mkdir()
        (tmp_path / site / "meas.h5").touch()
    assert study_of([tmp_path / "a"], tmp_path / "manifest.csv", tmp_path / "out").members[0].file.parent.name == "a"
    with pytest.raises(InputError, match="may mean any of"):
        study_of([tmp_path], tmp_path / "manifest.csv", tmp_path / "out")


def test_sizes_are_checked_before_anything_is_allocated(tmp_path):
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(51 << 20)
    with pytest.raises(InputError, match="limit of 50 MiB"):
        read_shapes(tmp_path / "long.csv")
    header = nibabel.Nifti1Image(np.zeros((1, 1, 1), "u1"), np.eye(4)).header
    header["vox_offset"] = 352
    for shape, cause in ((1000, 1000, 800), "past the limit"), ((500, 500, 500), "truncated"):
        header.set_data_shape(shape)
        (tmp_path / "labels.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(4000)))
        with pytest.raises(InputError, match=cause):
            read_labels(tmp_path / "labels.nii.gz")


@pytest.mark.parametrize(
    ("text", "is_named"),
    [("MUELLER_JOERG_20260101", True), ("jorgmuller", True), ("id778899", True), ("Li_1", True), ("liver_77", False)],
)
def test_a_patient_is_known_in_a_files_name(text, is_named):
    assert Patient("Müller^Jörg^Li", "77-88-99").is_named_in(text) == is_named
