"""Runs of repetitions as real-time cines."""

import numpy as np
import pytest

import phasecycle
from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.real_time import WINDOW
from tests.support.arrays import decibels, pipe_phantom
from tests.support.maps import disc
from tests.support.streams import real_time, settings_of


def test_a_long_run_comes_out_whole_with_its_own_counters_and_times():
    stream, truth = real_time(100)
    images = stream.reconstruct().of("velocity_slice")
    assert [(image.head["repetition"], image.head["phase"]) for image in images] == [(n, 0) for n in range(100)]
    assert [image.number("PhaseCycleRunTime") for image in images] == pytest.approx(40 * np.arange(100), abs=2.5)
    lumen = truth[0] > 2
    flows = np.array([image.values()[lumen].mean() for image in images])
    errors = abs(flows - truth[:, lumen].mean(axis=1))  # of a mean velocity that peaks at 46 cm/s
    assert errors.mean() < 0.8 and errors.max() < 3.5


def test_windows_are_planned_while_the_run_lasts_and_do_not_grow():
    stream, _ = real_time(150)
    readouts = iter(list(stream.readouts()))
    jobs = Planner(Header(stream.xml.encode()), settings_of(device="cpu")).plan(readouts)
    first = next(jobs)
    assert readouts.__length_hint__() > len(stream.data) / 2
    assert {job.measurements[0].kspace.shape[1] for job in (first, *jobs)} == {WINDOW}


def test_an_aborted_run_gives_the_frames_that_came():
    stream, _ = real_time(60)
    assert len(stream[stream.index["repetition"] < 50].reconstruct().of("velocity_slice")) == 50


def test_sparse_magnitudes_unfold_each_other():
    images = real_time(24, sets=1)[0].reconstruct().of("magnitude")
    assert min(decibels(image.values(), pipe_phantom((2, 64, 32), (1, 0, 0))[0][1]) for image in images) > 24


def test_slow_repetitions_are_no_run():
    images = real_time(6, acceleration=1.5, frame_ms=2000)[0].reconstruct()
    assert images and not any("PhaseCycleRunTime" in image.meta for image in images)


def test_a_runs_table_has_its_flow_over_time_and_no_stroke_volume(tmp_path):
    stream, truth = real_time(30)
    phasecycle.save(phasecycle.reconstruct(stream.write(tmp_path / "raw.h5")), tmp_path / "images.h5")
    rows = phasecycle.measure(tmp_path / "images.h5", regions=[disc("pipe", (0, 0, 0), 22)])
    curve = [row for row in rows if row.quantity == "flow_ml_s"]
    assert [row.value for row in curve] == pytest.approx(truth.sum(axis=(1, 2)) * 0.04, abs=6)
    assert curve[10].image == "frame 10 at 400 ms"
    assert not [row for row in rows if "volume" in row.quantity or "heart" in row.quantity]
