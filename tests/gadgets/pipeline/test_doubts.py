"""Gating that starves frames, and how a doubt and the misfit reach the operator."""

import numpy as np
import pytest

from gadgets.mrd.header import Header
from gadgets.outputs.dicom.datasets import DicomEncoder
from phasecycle.simulate.phantoms import pulse
from tests.support.arrays import every
from tests.support.patients import patient
from tests.support.streams import acquire, dicom_of, plain, several_slices

TICKS = 360  # in a heartbeat


def segmented(lines_per_beat):
    """Each beat cycles through a few lines from all over k-space, a readout every 5 ms."""
    scan = patient("flow", shape=(1, 48, 48), frames=TICKS // 2, arms=False)
    lines = np.flatnonzero(every(2, 48, 12))
    images = np.array([[scan.image(frame, encode) for encode in (0, 1)] for frame in range(scan.frames)])
    mask, beat_of_line = np.zeros((scan.frames, 2, 1, 1, 48), bool), np.zeros(48, int)
    for beat, segment in enumerate(lines.reshape(lines_per_beat, -1).T):
        step = np.arange(scan.frames)
        mask[step, step % 2, 0, 0, segment[step // 2 % lines_per_beat]], beat_of_line[segment] = True, beat
    stream = acquire(images[:, :, None], mask).edited("<phase>.*</phase>", "").with_parameters(VENC_0=150)
    stream.heads["physiology_time_stamp"][:, 0] = since = 2 * stream.index["phase"]
    stream = stream.changed(phase=0, flags=0, acquisition_time_stamp=1000 + TICKS * beat_of_line[stream.lines] + since)
    return stream[np.argsort(stream.heads["acquisition_time_stamp"])], scan.truth()["velocity_slice"][::6, 0]


def test_frames_between_the_visits_to_a_line_are_interpolated():
    stream, truth = segmented(5)
    images = stream.reconstruct(cardiac_frames=30)
    vessel = truth[pulse(30).argmax()] > 10
    got = np.array([images.volume("velocity_slice", phase=frame)[0][vessel].mean() for frame in range(30)])
    wanted = truth[:, vessel].mean(axis=1)
    assert abs(got - wanted).max() < 0.04 * wanted.max()
    assert got.sum() == pytest.approx(wanted.sum(), rel=0.02)
    assert "every 50 ms" in images.warnings
    assert "Check these" not in images.warnings


@pytest.mark.parametrize(("lines_per_beat", "reason"), [(10, "blunts"), (15, "starved")])
def test_visits_too_rare_for_the_pulse_are_doubted(lines_per_beat, reason):
    first, *_ = segmented(lines_per_beat)[0].reconstruct(cardiac_frames=30)[0].meta["PhaseCycleWarnings"]
    assert first.startswith("Check these images")
    assert reason in first


def test_one_doubt_reaches_the_log_the_meta_and_the_comment_of_its_own_slice(caplog):
    stream = several_slices(2)
    stream.data[-3][1, 5:9] += 10
    images = stream.reconstruct()
    (sound,), (spoilt,) = images.of(slice=0), images.of(slice=1)
    (doubt,) = [record.getMessage() for record in caplog.records if record.getMessage().startswith("Check these")]
    assert doubt.startswith("Check these images (slice 1): the fit")
    assert spoilt.meta["PhaseCycleWarnings"][0] == doubt == spoilt.text("ImageComments")
    comment = dicom_of(DicomEncoder(Header(stream.xml.encode())), spoilt).ImageComments
    assert comment.startswith(doubt)
    assert comment.count("Check these") == 1
    assert "Check these" not in str(sound.meta)
    assert sound.number("PhaseCycleMisfit") < 2 < spoilt.number("PhaseCycleMisfit")


def test_every_image_records_its_misfit():
    assert all(0.5 < image.number("PhaseCycleMisfit") < 2 for image in plain().reconstruct())
