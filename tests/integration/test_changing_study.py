"""A study that is corrected, grown, interrupted or shared."""

import os
import random
import shutil
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import h5py
import pytest

import phasecycle
from gadgets.mrd.files import write_raw
from gadgets.pipeline import cluster
from phasecycle import InputError
from phasecycle.scans import inputs
from phasecycle.scans.remake import read_provenance
from phasecycle.study import batch as batches
from phasecycle.study import table as tables
from phasecycle.study.folder import held
from phasecycle.study.manifest import study_of
from tests.support.studies import CINE, DISC, LIVER, table_of, times_of, written

BRISK = {"max_iterations": "1"}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def batch(*files, rows=(), output="study", **settings):
    if rows:
        Path("manifest.csv").write_text("\n".join(rows))
    return phasecycle.batch(files, output, manifest="manifest.csv" if rows else None, **BRISK | settings)


def statuses(images="study"):
    return {row.scan: row.status for row in phasecycle.measure(images, regions=DISC)}


def of_patient(path, name, scan=LIVER):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_raw(Path(path), scan.header().replace(b"Phantom^Simulated", name.encode()), scan.readouts())


class Interrupted(BaseException):
    pass


@pytest.mark.parametrize("seed", range(4))
def test_whatever_happens_to_a_study_it_ends_as_a_fresh_run_would(seed):
    rng = random.Random(seed)
    files = [written(Path(f"raw/{number}.h5"), seed=number) for number in range(4)]
    subjects = {f"P{number}": file for number, file in enumerate(files)}

    def listed():
        return ["file,scan,subject", *(f"{file},{name},{name}" for name, file in subjects.items())]

    def assert_no_subject_has_anothers_numbers():
        for row in phasecycle.measure("study", regions=DISC):
            if row.value is not None:
                assert row.input_sha256 == inputs.sha256_of(subjects[row.labels["subject"]])

    def interrupt(*_):
        if rng.random() < 0.4:
            raise Interrupted

    batch(rows=listed())
    for step in range(10, 16):
        one, other = rng.sample(sorted(subjects), 2)
        match rng.choice(["swap", "rename", "move", "replace", "withdraw"]):
            case "swap":
                subjects[one], subjects[other] = subjects[other], subjects[one]
            case "rename":
                subjects[f"P{step}"] = subjects.pop(one)
            case "move":
                subjects[one] = subjects[one].rename(f"raw/{step}.h5")
            case "replace":
                written(subjects[one], seed=step)
            case "withdraw":
                del subjects[one]
                subjects[f"P{step}"] = written(Path(f"raw/{step}.h5"), seed=step)
        Path("manifest.csv").write_text("\n".join(listed()))
        assert_no_subject_has_anothers_numbers()
        with suppress(Interrupted):
            batches.run_batch(study_of([], Path("manifest.csv"), Path("study")), Path("study"), BRISK, 1, interrupt)
        assert_no_subject_has_anothers_numbers()
    for folder in "study", "fresh":
        batch(rows=listed(), output=folder)
        phasecycle.measure(folder, f"{folder}.csv", regions=DISC)
        assert times_of(Path(folder)).keys() == subjects.keys()
    assert table_of("study.csv") == table_of("fresh.csv")


def test_a_withdrawn_scan_is_named_and_its_images_are_kept(caplog):
    for seed, name in enumerate("abc"):
        written(Path(f"raw/{name}.h5"), seed=seed)
    batch("raw", rows=["file", "raw/a.h5", "raw/b.h5", "raw/c.h5"])
    batch("raw", rows=["file", "raw/a.h5", "raw/c.h5"])
    assert statuses() == {"a": "ok", "c": "ok"} and "set_aside/: b" in caplog.text
    assert "water" in phasecycle.load("study/set_aside/b.h5")
    batch("raw", output="plain")
    Path("raw/b.h5").unlink()
    Path("raw/c.h5").rename("raw/d.h5")
    made = times_of(Path("plain"))
    batch("raw", output="plain")
    batch(written(Path("elsewhere/e.h5"), seed=7), output="plain")
    assert set(statuses("plain")) == {"a", "d", "e"} and times_of(Path("plain"))["d"] == made["c"]


def test_images_of_another_input_give_no_value():
    batch(written(Path("a.h5")), written(Path("b.h5"), seed=1))
    shutil.copy("study/a.h5", "study/b.h5")
    assert statuses() == {"a": "ok", "b": "outdated"}
    Path("a.h5").unlink()  # archived
    assert statuses()["a"] == "ok"


def test_only_our_own_files_are_replaced():
    raw = written(Path("raw/a.h5"))
    Path("study").mkdir()
    with h5py.File("study/a.h5", "w") as file:
        file["kspace"] = [1, 2]
    with pytest.raises(InputError, match="not replaced"):
        phasecycle.reconstruct(raw, **BRISK).save("study/a.h5")
    for name in "a.h5", "sheet.html", "batch.json":
        if not (path := Path("study", name)).exists():
            path.write_text("file\nmine\n")
        before = path.read_bytes()
        with pytest.raises(InputError, match=r"not replaced|not ours"):
            batch(raw)
        assert path.read_bytes() == before
        path.unlink()
    Path("study/status.csv").write_text("mine")
    batch(rows=["file", "raw/a.h5"])
    assert Path("study/status.csv").read_text() == "mine" and table_of("study/status.2.csv")[0]["status"] == "ok"
    for output in "manifest.csv", "study/batch.json", "study/status.csv", "study/status.2.csv", raw:
        with pytest.raises(InputError):
            phasecycle.measure("study", output, regions=DISC)
    assert statuses() == {"a": "ok"}


def test_a_second_batch_is_refused():
    with held(Path("study")), pytest.raises(InputError, match="Another batch"):
        batch(written(Path("a.h5")))


def test_a_file_that_is_replaced_while_it_is_read_gives_no_images(monkeypatch):
    summed = inputs.sha256_of

    def sum_and_replace(path):
        checksum = summed(path)
        written(path, seed=1)
        return checksum

    monkeypatch.setattr(inputs, "sha256_of", sum_and_replace)
    assert "changed while it was read" in batch(written(Path("a.h5")))[0].message


def test_links_are_followed_and_other_forms_are_named(caplog):
    written(Path("raw/a.h5"))
    written(Path("elsewhere/b.h5"), seed=1)
    Path("raw/linked").symlink_to("../elsewhere")
    Path("elsewhere/back").symlink_to("../raw")
    Path("raw/unmounted").symlink_to("../nothing")
    Path("raw/site_c").mkdir()
    Path("raw/site_c/1.dcm").write_bytes(bytes(128) + b"DICM")
    assert [scan.scan for scan in batch("raw")] == ["a", "b"]
    assert "raw/site_c, raw/unmounted" in caplog.text


def test_the_manifests_cells_reach_the_table_as_they_are():
    written(Path("a.h5"))
    batch(rows=["file,status,region,day,sum", "a.h5,control,Lothian,-7,-A1+2"])
    phasecycle.measure("study", "table.csv", regions=DISC)
    expected = {"manifest_status": "control", "status": "ok", "day": "-7", "sum": "'-A1+2"}
    assert table_of("table.csv")[0].items() > (expected | {"manifest_region": "Lothian", "region": "liver"}).items()
    assert table_of("study/status.csv")[0].items() > expected.items()
    assert "column `group`" in batch(rows=["file,group", "a.h5,control"])[0].message


@pytest.mark.parametrize(
    ("column", "cells", "patients", "is_joined"),
    [("subject", "11", "AB", True), ("subject", "12", "AA", False), ("patient", "12", "AA", False)]
    + [("site", "11", "AB", False), ("site", "11", "AA", True)],
)
def test_a_formula_joins_only_one_subjects_scans(column, cells, patients, is_joined):
    for name, patient in zip("ab", patients, strict=True):
        of_patient(f"{name}.h5", f"Doe^{patient}", CINE)
    batch(rows=[f"file,{column}", f"a.h5,{cells[0]}", f"b.h5,{cells[1]}"])
    regions = [{"scan": name, "name": name, "center_mm": (10, 0, 0), "radius_mm": 5} for name in "ab"]
    row = phasecycle.measure("study", regions=regions, formulas={"ratio": "a / b"})[-1]
    assert row.value == (pytest.approx(1) if is_joined else None)
    assert ("no manifest names the subject" in row.note) == (is_joined and column != "subject")


def test_a_region_past_the_edge_says_so():
    images = phasecycle.reconstruct(written(Path("a.h5")), **BRISK)
    discs = [{"name": str(radius), "center_mm": (0, 0, 0), "radius_mm": radius} for radius in (20, 36)]
    notes = {row.region: row.note for row in phasecycle.measure(images, regions=discs)}
    assert "beyond the images" in notes["36"] and "beyond" not in notes["20"]


def test_the_patient_reaches_no_sheet_table_or_log(caplog):
    of_patient("raw/Mustermann_Erika.h5", "Mustermann^Erika")
    of_patient("raw/Mustermann/short.h5", "Mustermann^Erika", replace(LIVER, seed=1))
    with h5py.File("raw/Mustermann/short.h5", "r+") as file:
        file["dataset/data"].resize(0, axis=0)
    assert [scan.scan for scan in batch("raw")] == ["short", "scan_001"]
    loose = shutil.copy("study/scan_001.h5", "Mustermann.h5")
    phasecycle.measure("study", "table.csv", regions=DISC)
    phasecycle.measure(loose, "loose.csv", regions=[DISC[0] | {"scan": "Mustermann"}])
    batch("raw", rows=["file", "raw/Mustermann_Erika.h5"])
    written_text = [
        path.read_text() for path in (*Path().rglob("*.csv"), *Path().glob("*.json"), Path("study/sheet.html"))
    ]
    assert table_of("loose.csv")[0]["value"]
    assert ["Mustermann" in text for text in [caplog.text, *written_text]].count(True) == 1  # the manifest


def test_an_output_is_no_more_readable_than_its_input_or_the_file_it_replaces():
    def modes(*paths):
        return {stat.S_IMODE(os.stat(path).st_mode) for path in paths}

    written(Path("open.h5")).chmod(0o644)
    Path("images.h5").touch(0o600)
    phasecycle.reconstruct("open.h5", **BRISK).save("images.h5")
    phasecycle.load("images.h5").save(dicom="dicom", report="report.html")
    assert modes("images.h5", "report.html", *Path("dicom").rglob("*.dcm")) == {0o600}
    written(Path("ours.h5")).chmod(0o640)
    batch("ours.h5")
    phasecycle.measure("study", "table.csv", regions=DISC)
    assert modes("table.csv", *(f"study/{name}" for name in ("ours.h5", "sheet.html", "batch.json"))) == {0o640}


def test_a_table_is_not_left_beside_the_record_of_another(monkeypatch):
    batch(written(Path("a.h5")))
    phasecycle.measure("study", "table.csv", regions=DISC)

    def full(*_, **__):
        raise OSError(28, "")

    monkeypatch.setattr(tables.json, "dumps", full)
    with pytest.raises(InputError, match="No space"):
        phasecycle.measure("study", "table.csv", regions=[DISC[0] | {"name": "other"}])
    assert table_of("table.csv")[0]["region"] == "liver"


def test_a_cluster_that_freezes_is_waited_for_once(monkeypatch, caplog):
    waits = []

    def connect(self, address):
        self.lost = ""
        self.threads = 0

    monkeypatch.setattr(cluster.Cluster, "__init__", connect)
    monkeypatch.setattr(cluster, "_started", lambda *_, **__: cluster.Future())
    monkeypatch.setattr(cluster, "POLL_SECONDS", 0)
    monkeypatch.setattr(cluster, "ANSWER_SECONDS", 0)
    monkeypatch.setattr(cluster.Cluster, "_fault", lambda _: waits.append(1) or "It is frozen")
    scans = batch(*(written(Path(f"{seed}.h5"), seed=seed) for seed in range(3)), scheduler="tcp://127.0.0.1:1")
    assert [scan.status for scan in scans] == ["ok"] * 3 and len(waits) == 1
    assert "It is frozen, so the batch was finished locally" in caplog.text


def test_an_unzipped_nifti_file_has_its_record():
    images = phasecycle.reconstruct(written(Path("a.h5")), **BRISK)
    images.save(nifti="maps")
    assert read_provenance(Path("maps/water.nii.gz").rename("maps/water.nii")) == images.provenance
