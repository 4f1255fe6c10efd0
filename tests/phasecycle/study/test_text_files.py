"""Manifests, regions and settings, as spreadsheets and people save them."""

import csv
import io
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets.settings import parse_settings
from phasecycle.study.ledger import distinct_names
from phasecycle.study.manifest import members_of
from phasecycle.study.regions import Shape, read_shapes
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
    rows = [["File", "Subject", "Site"], ["a\\meas.dat", "007", "Zürich; Nord"]]
    (member,) = members_of([], saved(tmp_path / "manifest.csv", rows, encoding, separator, ending), tmp_path / "out")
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
    for read in (read_shapes, read_settings, lambda path: members_of([], path, tmp_path / "out")):
        with suppress(InputError):
            assert isinstance(read(path), list | dict)


@given(st.lists(st.lists(st.sampled_from(["a", "A", "a_a", "meas", "a:"]), min_size=1, max_size=3), max_size=8))
def test_no_two_scans_get_one_name(paths):
    names = distinct_names([(Path("/", *parts), "") for parts in paths], {"meas"})
    assert len({name.casefold() for name in [*names, "meas"]}) == len(paths) + 1
