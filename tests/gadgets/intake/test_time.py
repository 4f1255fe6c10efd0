"""Dwell times and breathing, from simulated streams."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets.mrd.header import Header
from gadgets.mrd.readouts import HEAD
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from phasecycle.simulate.demo import volume_of
from phasecycle.simulate.scans import Simulation
from phasecycle.simulate.subject import echo_train
from tests.support.streams import Images, settings_of

DIXON = Simulation("water_fat", (1, 64, 64), te_ms=echo_train(4), dwell_us=16)
BREATHING = Simulation(shape=(1, 64, 64), trajectory="radial", shots=240, breathing_mm=6)


def run(scan, readouts=None, header=None, **settings):
    pipeline = Pipeline(Planner(Header(header or scan.header()), settings_of(device="cpu", **settings)))
    return Images(pipeline.images(readouts or scan.readouts()))


def figure(scan, images):
    role = scan.subject.shown.role
    return next(iter(scan.score({role: volume_of(images, role)}).values()))


def with_dwell(scan, dwell_us):
    for readout in scan.readouts():
        head = np.frombuffer(readout.head, HEAD).copy()
        head["sample_time_us"] = dwell_us
        yield readout._replace(head=head.tobytes())


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"fraction": 0.75, "acceleration": 3},
        {"shape": (12, 48, 64)},
        {"trajectory": "radial", "slices": 2},
        {"trajectory": "spiral", "shape": (4, 64, 64), "acceleration": 1, "dwell_us": 4},
    ],
    ids=str,
)
def test_the_readouts_own_dwell_time_is_used_and_said(changes):
    scan = replace(DIXON, **changes)
    images = run(scan)
    assert "during the readout is corrected" in images[0].text("ImageComments")
    assert "dwell" not in images.warnings and "Check these" not in images.warnings
    one = replace(scan, slices=1)
    first = images if scan.slices == 1 else [image for image in images if image.head["slice"] == 0]
    assert figure(one, first) < 0.5 * figure(one, run(one, readout_correction="off"))


def test_mirroring_turns_the_shift_round():
    mirrored = run(DIXON, mirror="on").volume("fat_fraction")
    back = np.roll(mirrored[:, ::-1, ::-1], 1, (1, 2))
    assert np.median(abs(back - run(DIXON).volume("fat_fraction"))[DIXON.truth()["water"][0] > 0.1]) < 1
    assert "readout is corrected" in run(DIXON, mirror="on")[0].text("ImageComments")


def test_without_a_dwell_time_nothing_is_corrected_until_it_is_set():
    unknown = run(DIXON, with_dwell(DIXON, 0))
    assert "dwell time is unknown" in unknown[0].text("ImageComments")
    np.testing.assert_array_equal(unknown.volume("fat"), run(DIXON, readout_correction="off").volume("fat"))
    np.testing.assert_array_equal(run(DIXON, with_dwell(DIXON, 0), dwell_us=16).volume("fat"), run(DIXON).volume("fat"))


@pytest.mark.parametrize("partitions", [1, 4])
def test_breathing_is_found_and_left_out(partitions):
    scan = replace(BREATHING, shape=(partitions, 64, 64))
    images = run(scan)
    assert "96 of 240 spokes at the end of expiration" in images[0].text("ImageComments")
    assert figure(scan, images) > figure(scan, run(scan, breathing_correction="off")) + 5


@pytest.mark.parametrize(
    ("changes", "is_doubted"),
    [({"breathing_mm": 1e-6}, False), ({"frames": 2}, False), ({"shots": 90, "shape": (1, 128, 128)}, True)],
    ids=["still", "cine", "too few spokes"],
)
def test_other_scans_keep_all_their_spokes(changes, is_doubted):
    scan = replace(BREATHING, **changes)
    images = run(scan)
    np.testing.assert_array_equal(images.volume(), run(scan, breathing_correction="off").volume())
    assert ("breathing blurs" in images.warnings) == is_doubted
