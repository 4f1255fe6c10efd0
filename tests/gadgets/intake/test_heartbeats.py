"""Cines as a scanner gates them: with rejected breaths, irregular beats and stamps in other units."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets.intake.arrival.heartbeats import Heartbeats
from gadgets.mrd.readouts import HEAD, NAVIGATOR, NOISE
from phasecycle.simulate.demo import volume_of
from phasecycle.simulate.segmented import SegmentedCine
from tests.support.streams import Stream

CINE = SegmentedCine("flow", (1, 48, 48), (4, 4, 4), frames=20, coils=4, oversampling=1, noise=0.005)


def stream_of(scan):
    heads, data, _ = zip(*scan.readouts(), strict=True)
    return Stream(scan.header().decode(), np.frombuffer(b"".join(heads), HEAD).copy(), list(data))


def measured(stream, **settings):
    """The worst frame's error of flow, as a share of the peak; what was found; and the first image."""
    images, truth = stream.reconstruct(**settings), CINE.truth()
    vessel = (truth["lumen"][0] > 0.5) & (np.arange(48) > 24)
    got, wanted = (
        values[:, vessel].sum(1) for values in (volume_of(images, "velocity_slice"), truth["velocity_slice"])
    )
    return abs(got - wanted).max() / abs(wanted).max(), {one.code: one.text for one in images[0].findings}, images[0]


@pytest.fixture(scope="module")
def usual():
    return measured(stream_of(CINE))


def test_a_steady_heart_gives_its_rate(usual):
    error, found, image = usual
    assert error < 0.12 and found["heart_rate"] == "the heart rate is 75 a minute"
    assert image.number("PhaseCycleHeartbeat") == 800 and not image.meta.get("PhaseCycleWarnings", [])[1:]


@pytest.mark.parametrize("rejected", [3, 99])
def test_only_the_accepted_breath_counts(usual, rejected):
    stream = stream_of(replace(CINE, rejected_breaths=rejected))
    error, found, _ = measured(stream)
    assert error == pytest.approx(usual[0], abs=0.005)
    assert found["rejected_breaths"].startswith("3 of 11" if rejected == 3 else "8 of 16")
    assert measured(stream[stream.heads["flags"] != NAVIGATOR])[0] > 1.5 * error
    assert "rejected_breaths" not in measured(stream, average_duplicates="on")[1]


def test_rejected_breaths_where_the_scanner_counts_the_frames(usual):
    stream = stream_of(replace(CINE, rejected_breaths=3))
    stream.index["phase"] = stream.heads["physiology_time_stamp"][:, 0] // 16
    plain = stream_of(CINE)
    plain.index["phase"] = plain.heads["physiology_time_stamp"][:, 0] // 16
    (error, found, image), (least, _, _) = (measured(one, cardiac_frames=0) for one in (stream, plain))
    assert error == pytest.approx(least, abs=0.005) and found["rejected_breaths"].startswith("3 of 11")
    assert image.number("PhaseCycleHeartbeat") == 800


def test_irregular_beats_keep_their_systole(monkeypatch, usual):
    stream = stream_of(replace(CINE, premature_beats=1))
    error, found, _ = measured(stream)
    assert error < usual[0] + 0.03 and found["irregular_heartbeats"].startswith("2 of 8 heartbeats")
    monkeypatch.setattr("gadgets.intake.arrival.heartbeats.IRREGULAR", 0.9)
    assert measured(stream)[0] > 1.5 * error


def test_irregular_beats_yield_to_their_repetition(usual):
    error, found, _ = measured(stream_of(replace(CINE, premature_beats=1, repeats_irregular=True)))
    assert error == pytest.approx(usual[0], abs=0.005)
    assert found["rejected_heartbeats"].startswith("2 of 10") and "irregular_heartbeats" not in found


def in_ticks_of(ms):
    stream = stream_of(CINE)
    stamps = {
        name: np.rint(stream.heads[name] * 2.5 / ms) for name in ("acquisition_time_stamp", "physiology_time_stamp")
    }
    return stream.changed(**stamps)[stream.heads["flags"] != NOISE]


@pytest.mark.parametrize("tick_ms", [1, 0.1])
def test_the_unit_of_the_stamps_is_adopted(tick_ms):
    _, found, image = measured(in_ticks_of(tick_ms))
    assert image.number("PhaseCycleHeartbeat") == 800 and "time_stamp_unit" in found


def test_stamps_in_an_unknown_unit_are_named_and_can_be_set():
    assert "unlikely_heart_rate" in measured(in_ticks_of(0.25))[1]
    assert measured(in_ticks_of(0.25), time_stamp_ms=0.25)[2].number("PhaseCycleHeartbeat") == 800


@given(st.lists(st.integers(100, 900), min_size=1, max_size=3))
def test_an_odd_beat_never_stretches_time_nor_runs_past_the_cycle(odd):
    lengths = np.array([320, 320, *odd, 320, 320, 320])
    heads = np.zeros(lengths.sum(), HEAD)
    heads["acquisition_time_stamp"] = np.arange(len(heads))
    heads["physiology_time_stamp"][:, 0] = since = np.concatenate([np.arange(length) for length in lengths])
    phases, is_odd = Heartbeats.of(heads, False).phases(), np.repeat(abs(lengths - 320) > 64, lengths)
    np.testing.assert_allclose(phases[is_odd & (since < 200)], since[is_odd & (since < 200)] / 320)
    assert np.nanmin(phases) >= 0 and np.nanmax(phases) < 1
