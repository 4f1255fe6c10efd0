"""From a folder of raw files to the table, and back from any output to the images."""

import hashlib
import json
import os
import re
import shutil
import signal
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
import pytest

import phasecycle as package
from phasecycle.scans import inputs
from phasecycle.scans.remake import read_provenance
from tests.support.programs import PHASECYCLE, phasecycle, serving, wait_until
from tests.support.studies import CINE, DISC, table_of, times_of, written


@pytest.mark.slow
def test_the_page_leads_from_a_folder_to_the_table_and_the_sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "study.md").read_text()
    path = os.pathsep.join([str(Path(PHASECYCLE).parent), os.environ["PATH"]])
    commands = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    subprocess.run(["bash", "-ec", commands], check=True, env=os.environ | {"PATH": path})
    fat = [row for row in table_of("table.csv") if row["quantity"] == "fat_fraction_percent"]
    assert [(row["scan"], row["subject"]) for row in fat[::3]] == [("site_a_meas", "P01"), ("site_b_meas", "P02")]
    assert all(14 < float(row["low"]) < 15 < float(row["high"]) < 16 for row in fat)
    in_python = package.measure("study", regions="regions.csv", iron="hernando2023")
    assert [float(row["value"]) for row in table_of("table.csv")] == pytest.approx([row.value for row in in_python])
    ratio = table_of("flow.csv")[-1]
    assert float(ratio["low"]) < 1 < float(ratio["high"]) < 1.1
    assert Path("study/sheet.html").read_text().count("<img") == 8
    assert "2 scans were" in (text := Path("methods.txt").read_text()) and "[1] Ong F" in text
    assert Path("again.h5").exists()


def test_a_scan_is_repeated_only_if_its_input_its_settings_or_the_version_changed(tmp_path, monkeypatch):
    raw, out = [written(tmp_path / "raw" / f"{name}.h5", seed=seed) for seed, name in enumerate("ab")], tmp_path / "out"

    def repeated(folder=tmp_path / "raw", **settings):
        before = times_of(out)
        assert {scan.status for scan in package.batch(folder, out, **{"max_iterations": 3} | settings)} != {"failed"}
        return [name for name, time in sorted(times_of(out).items()) if before.get(name) != time]

    assert repeated() == ["a", "b"]
    raw[0].touch()
    assert repeated(seed=0, max_iterations="3") == []
    written(raw[1], seed=5)
    assert repeated() == ["b"]
    written(tmp_path / "raw" / "later" / "a.h5", seed=6)
    assert repeated() == ["later_a"]
    assert repeated(moved := (tmp_path / "raw").rename(tmp_path / "moved")) == []
    assert len(repeated(moved, seed=1)) == 3
    monkeypatch.setattr(inputs, "VERSION", "9.0")
    assert len(repeated(moved, seed=1)) == 3


def test_a_bad_file_keeps_its_row_and_its_earlier_images_leave_the_table(tmp_path):
    raw = [written(tmp_path / f"{name}.h5") for name in ("a", "b", "c")]
    raw.append(written(tmp_path / "z<odd>.h5", field_t=1.5, te_ms=(1.3, 3.3, 5.3, 7.3)))
    package.batch(raw, out := tmp_path / "out")
    raw[2].write_bytes(raw[2].read_bytes()[:5000])
    assert [scan.status for scan in package.batch(raw, out)] == ["ok", "ok", "failed", "ok"]
    rows = package.measure(sorted(out.glob("*.h5")), regions=DISC)
    assert [(row.status, row.value) for row in rows if row.scan == "c"] == [("failed", None)]
    assert "water" in package.load(out / "failed" / "c.outdated.h5")
    sheet = (out / "sheet.html").read_text()
    assert re.findall(r"<h2>(\S+)", sheet) == ["c", "z_odd_", "a", "b"] and "field_t is 1.5, and mostly 3" in sheet
    with pytest.raises(package.InputError, match="raw data"):
        package.batch(raw, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_batch_goes_on_where_it_was(tmp_path, blow):
    raw, out = [written(tmp_path / f"{seed}.h5", seed=seed, shape=(1, 64, 64)) for seed in range(8)], tmp_path / "out"
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits that it is ignored
    command = PHASECYCLE, "batch", *raw, "-o", out, "--jobs=1"
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=listen) as process:
        wait_until(lambda: times_of(out))
        process.send_signal(blow)
        assert b"Traceback" not in process.communicate(timeout=120)[1]
    finished = times_of(out)
    assert len(finished) < 8 == len({row.scan for row in package.measure(out, regions=DISC)})
    phasecycle("batch", *raw, "-o", out)
    assert finished.items() < times_of(out).items() and not list(out.glob(".*"))
    assert [row["status"] for row in table_of(out / "status.csv")] == ["ok"] * 8


def test_every_output_can_be_made_again(tmp_path):
    raw = written(tmp_path / "Secret.h5", CINE)
    first = package.reconstruct(raw, phase_weight=1 / 3, uncertainty=True, max_iterations=5)
    out = {name: tmp_path / name for name in ("output", "dicom", "nifti", "vtk", "report", "png")}
    first.save(**out)
    dicom, nifti = next(out["dicom"].rglob("*.dcm")), out["nifti"] / "velocity_offset.nii.gz"
    for path in (out["output"], out["report"], out["png"], dicom, nifti, *out["vtk"].glob("*0.vti")):
        assert read_provenance(path) == first.provenance
    record = json.loads(pydicom.dcmread(dicom).private_block(0x77, "phasecycle")[1].value)
    assert record["sha256"] == {"input": hashlib.sha256(raw.read_bytes()).hexdigest()} and "Secret" not in str(record)
    assert (record["settings"]["venc_cm_s"], record["settings"]["flow_encoding"]) == ("150", "slice")
    again = package.reconstruct(shutil.copy(raw, tmp_path / "copy.h5"), like=dicom)
    assert again.provenance == first.provenance
    for role in first:
        np.testing.assert_array_equal(again[role], first[role])
    with pytest.raises(package.InputError, match="not that of the recorded"):
        package.reconstruct(written(raw, CINE, seed=1), like=nifti)


def test_edited_kspace_is_not_passed_off_as_the_file(tmp_path):
    scan = package.read(raw := written(tmp_path / "raw.h5"))
    assert not package.reconstruct(scan, max_iterations=2).provenance.is_edited
    scan.kspace[..., :3, :] = 0
    package.reconstruct(scan, max_iterations=2).save(tmp_path / "images.h5")
    with pytest.raises(package.InputError, match="not recorded"):
        package.reconstruct(raw, like=tmp_path / "images.h5")


@pytest.mark.slow
def test_images_from_the_server_can_be_made_again_from_the_raw_data(tmp_path):
    raw = written(tmp_path / "raw.h5", slices=2)
    with serving(tmp_path) as server:
        chosen = "--set=fat_spectrum=liver", "--set=pixel_type=float32"
        phasecycle("send", raw, "-o", tmp_path / "sent.h5", "--port", server.port, *chosen)
    again, sent = package.reconstruct(raw, like=tmp_path / "sent.h5"), package.load(tmp_path / "sent.h5")
    np.testing.assert_allclose(again["fat_fraction"], sent["fat_fraction"], atol=1e-3)
    with pytest.raises(package.InputError, match="samples"):
        package.reconstruct(written(raw, slices=2, seed=1), like=tmp_path / "sent.h5")


def test_the_methods_say_what_was_done_to_each_group(tmp_path):
    liver = package.reconstruct(written(tmp_path / "a.h5", bipolar=True, train_phases=(0, 0.3)), fat_spectrum="liver")
    text = package.methods({"a": liver, "b": package.reconstruct(written(tmp_path / "b.h5", CINE))})
    fat, flow, references = text.split("\n\n")
    assert all(
        words in fat for words in ("liver fat", "odd and even echoes", "not corrected for T1", package.__version__)
    )
    assert "velocity" in flow and "fat" not in flow
    assert set(re.findall(r"\[\w+\]", fat + flow)) == set(re.findall(r"^\[\d\]", references, re.MULTILINE))
