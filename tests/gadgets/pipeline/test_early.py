"""Coil maps that are made while a volume's outer lines arrive change no pixel and no finding."""

import pickle
import socket
import threading
from dataclasses import dataclass, field

import numpy as np
import pytest

from gadgets.mrd.header import Header
from gadgets.online import client
from gadgets.online.link import Link
from gadgets.online.session import Session
from gadgets.pipeline import early
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.runner.request import Site
from recon.coils import calibration
from recon.options import Options
from tests.support.arrays import blobs, gaussian, with_phase
from tests.support.streams import Images, acquire, flag, settings_of

SIGMA = 0.002
LINES = 128


def noisy(stream, seed=0):
    random = np.random.default_rng(seed)
    return stream.changed(lambda data: data + gaussian(random, data.shape, SIGMA), flags=0)


WHOLE = acquire(with_phase(blobs((8, LINES, 32))), count=10)
WHOLE = WHOLE[np.argsort(WHOLE.lines, kind="stable")]
IS_CENTRAL = abs(WHOLE.lines.astype(int) - LINES // 2) <= 8
VOLUME = noisy(WHOLE[IS_CENTRAL | (WHOLE.lines % 2 == 0)])
REFERENCE = noisy(WHOLE[IS_CENTRAL], 1).changed(flags=flag("IS_PARALLEL_CALIBRATION"))
NOISE = VOLUME.noise_scan(SIGMA)


def reconstruct(monkeypatch, stream, rest, is_live=True, **settings):
    """The images, and how often ESPIRiT ran after `stream` had been guessed from. `rest` follows that guess."""
    guessed, calls = threading.Event(), []
    guess, estimate_maps = early.EarlyCalibrator._guess, calibration.estimate_maps

    def guess_and_tell(*arguments):
        try:
            return guess(*arguments)
        finally:
            guessed.set()

    def readouts():
        yield from stream.readouts()
        assert not is_live or guessed.wait(60)
        calls.clear()
        yield from rest.readouts()

    with monkeypatch.context() as patch:
        patch.setattr(early.EarlyCalibrator, "_guess", guess_and_tell)
        patch.setattr(calibration, "estimate_maps", lambda *given: calls.append(1) or estimate_maps(*given))
        pipeline = Pipeline(Header(stream.xml.encode()), settings_of(device="cpu", max_iterations=3, **settings))
        pipeline.planner.is_live = is_live
        return Images(pipeline.images(readouts())), len(calls)


def late_calibrations(monkeypatch, stream, rest, **settings):
    """Having checked that the images are those of a file."""
    live, calls = reconstruct(monkeypatch, stream, rest, **settings)
    stored, _ = reconstruct(monkeypatch, stream, rest, is_live=False, **settings)
    np.testing.assert_array_equal(live.volume(), stored.volume())
    assert [image.meta for image in live] == [image.meta for image in stored]
    return calls


@pytest.mark.parametrize("settings", [{}, {"map_sets": 2}, {"mirror": "on"}, {"working_memory_gib": 0.004}])
def test_the_maps_are_ready_before_the_last_line(monkeypatch, settings):
    assert late_calibrations(monkeypatch, NOISE + VOLUME[:-8], VOLUME[-8:], **settings) == 0


def test_so_are_those_from_a_separate_reference(monkeypatch):
    imaging = VOLUME[VOLUME.lines % 2 == 0]
    assert (
        late_calibrations(monkeypatch, NOISE + REFERENCE + imaging[:-8], imaging[-8:], reference_lines="separate") == 0
    )


LATE = {
    "a central line": (noisy(WHOLE[WHOLE.lines == LINES // 2 + 11]), {}),
    "a second average": (noisy(WHOLE[IS_CENTRAL], 2).changed(average=1), {}),
    "a reference": (REFERENCE, {"reference_lines": "separate"}),
    "more noise": (VOLUME.noise_scan(1.3 * SIGMA), {}),
    "a line beyond the matrix": (VOLUME[-8:].changed(kspace_encode_step_1=LINES + 2), {}),
}


@pytest.mark.parametrize("what", LATE)
def test_a_guess_is_dropped_if_later_readouts_overrule_it(monkeypatch, what):
    rest, settings = LATE[what]
    assert late_calibrations(monkeypatch, NOISE + VOLUME, rest, **settings) == 1


def test_a_guess_from_other_samples_is_dropped_whatever_the_counters_say(monkeypatch):
    """The header's centre is 20 lines too low, so lines that matter come after the guess."""
    stream = (NOISE + VOLUME).edited(f"<center>{LINES // 2}</center>", f"<center>{LINES // 2 - 20}</center>")
    is_early = stream.lines <= LINES // 2 + 14
    assert late_calibrations(monkeypatch, stream[is_early], stream[~is_early], center_line=LINES // 2) == 1


def test_a_guess_that_fails_costs_nothing(monkeypatch):
    """The calibration lines come last."""
    outer, central = VOLUME[VOLUME.lines % 2 == 0], VOLUME[VOLUME.lines % 2 == 1]
    assert late_calibrations(monkeypatch, NOISE + outer, central) == 1


def test_a_session_calibrates_early(monkeypatch):
    guesses = []
    monkeypatch.setattr(
        early, "calibrate_early", lambda *given: guesses.append(1) or calibration.calibrate_early(*given)
    )
    opening = client.opening("auto", {"device": "cpu", "max_iterations": "3"}, VOLUME.xml.encode())
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = threading.Thread(target=lambda: Session(Link(listener.accept()[0]), Site()).run())
        server.start()
        replies = list(client.exchange(listener.getsockname(), opening, (NOISE + VOLUME).readouts(), 120))
        server.join()
    assert (len(Images(body for _, body in replies).of("magnitude")), len(guesses)) == (8, 1)


def test_no_guess_is_made_where_memory_is_short(monkeypatch):
    monkeypatch.setattr(early, "MEMORY_SHARE", 1e-3)
    for limit_gib, is_early in (0.5, False), (4, True):  # the readouts take 1.6 MiB
        planner = Planner(Header(VOLUME.xml.encode()), settings_of(device="cpu", memory_limit_gib=limit_gib))
        planner.is_live = True
        (planned,) = planner.plan((NOISE + VOLUME).readouts())
        assert bool(planned.job.measurements[0].early) == is_early


def test_only_the_options_that_a_calibration_can_read_are_compared():
    @dataclass(frozen=True, kw_only=True)
    class Own(Options):
        weights: np.ndarray = field(default_factory=lambda: np.ones(3))

    guess = calibration.EarlyCalibration(None, [], np.eye(2), 1.0, Own())
    assert guess.holds_for(np.eye(2), 1.0, Own(working_memory_gib=1))
    assert not guess.holds_for(np.eye(2), 1.0, Own(map_sets=2))


def test_early_maps_travel_to_a_cluster():
    planner = Planner(Header(VOLUME.xml.encode()), settings_of(device="cpu", max_iterations=3))
    planner.is_live = True
    (planned,) = planner.plan((NOISE + VOLUME).readouts())
    sent = pickle.loads(pickle.dumps(planned.job))
    assert sent.measurements[0].early
    np.testing.assert_array_equal(sent.run().solved["magnitude"], planned.job.run().solved["magnitude"])
