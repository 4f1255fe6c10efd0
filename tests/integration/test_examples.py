import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import phasecycle
from gadgets.mrd.files import write_raw
from phasecycle.simulate.scans import Simulation

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, monkeypatch, capsys, *words):
    monkeypatch.setattr(sys, "argv", [name, *map(str, words)])
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__"), capsys.readouterr().out


def raw_file(folder, acceleration):
    scan = Simulation("water_fat", (1, 64, 64), acceleration=acceleration, te_ms=(1.2, 2.15, 3.1, 4.05))
    write_raw(folder / "raw.h5", scan.header(), scan.readouts(), {})
    return folder / "raw.h5"


def test_undersampling_a_raw_file(tmp_path, monkeypatch, capsys):
    names, printed = run("undersample.py", monkeypatch, capsys, raw_file(tmp_path, 1))
    assert 0.003 < names["error"] < 0.08 and "water changes" in printed


def test_ones_own_prior(tmp_path, monkeypatch, capsys):
    names, printed = run("own_prior.py", monkeypatch, capsys, raw_file(tmp_path, 2))
    assert 1e-4 < names["difference"] < 0.03 and "0 doubts" in printed
    noisy = np.random.default_rng(0).normal(0, 0.01, (32, 32))
    assert names["total_variation"](0.01, noisy).std() < 0.5 * noisy.std()


def test_ones_own_method(monkeypatch, capsys, tmp_path):
    names, printed = run("own_method.py", monkeypatch, capsys)
    assert list(map(int, re.findall(r"\d+", printed)[1:3])) == pytest.approx([120, 60], rel=0.03)
    assert names["result"].magnitude.shape == (4, 96, 96) and not names["result"].doubts
    late, seen = np.array([12.0, 100, 400]), set()
    method = names["SpinEchoT2"](protocol=phasecycle.Protocol(te_ms=tuple(late)))
    kspace = names["simulate"](late, 60, names["radius"] < 0.8)
    result = phasecycle.run_method(method, kspace, phase_prior=lambda _, image: seen.add(image.shape) or image)
    assert "faint_last_echo" in [finding.code for finding in result.findings] and seen == {(96, 96)}
    with pytest.raises(phasecycle.InputError, match="savez"):
        phasecycle.save(result, tmp_path / "images.h5")
    with pytest.raises(phasecycle.InputError, match="is no prior"):
        phasecycle.run_method(method, kspace, seed=1)
