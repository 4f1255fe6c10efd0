"""Readouts that are narrowed as they arrive give the k-space of those that are narrowed at the end."""

import numpy as np
import pytest

from gadgets.intake.arrival.store import Chunk
from gadgets.intake.cartesian import oversampling
from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.settings import Settings
from tests.support.arrays import blobs, every, relative_error, transform, with_phase
from tests.support.streams import acquire, flag

WIDE = with_phase(np.pad(blobs((4, 24, 20)), [(0, 0), (0, 0), (10, 10)]))
SCAN = acquire(WIDE, every(2, 24), recon=(4, 24, 20))
FORMS = {
    "plain": SCAN,
    "mirrored": SCAN.edited("Acme", "SIEMENS"),
    "partial echo": SCAN.changed(lambda data: data[:, 8:], center_sample=12),
    "reversed": SCAN.changed(lambda data: data[:, ::-1], flags=flag("IS_REVERSE")),
    "averaged": SCAN + SCAN.changed(average=1),
    "a centre that the signal overrules": SCAN.changed(lambda data: data[:, 8:], center_sample=0),
}


def kspace_of(scan):
    (job,) = Planner(Header(scan.xml.encode()), Settings()).plan(scan.readouts())
    return job.measurements[0].kspace


@pytest.mark.parametrize("form", FORMS)
def test_preparing_changes_nothing(monkeypatch, form):
    late, prepared = kspace_of(FORMS[form]), []

    def wait(chunk):
        if chunk.preparing:
            chunk.preparing.result()
            prepared.extend(chunk.cropped)

    monkeypatch.setattr(oversampling, "WORTH_PREPARING", 0)
    monkeypatch.setattr(Chunk, "stop_preparing", wait)
    assert relative_error(kspace_of(FORMS[form]).data, late.data) < 1e-6
    assert prepared


def test_each_sample_is_the_mean_of_the_readouts_that_have_it():
    short = SCAN.changed(lambda data: 3 * data[:, 12:], center_sample=8, average=1)
    mean = np.array(SCAN.data) * np.where(np.arange(40) < 12, 1, 2)
    profiles = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(mean, -1), norm="ortho"), -1)
    assert relative_error(kspace_of(SCAN + short).data, transform(profiles[..., 10:30], 1)) < 1e-5
