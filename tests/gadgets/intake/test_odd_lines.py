"""Lines with alternating signs, a shift that is left to the reconstruction, or samples on the ramps."""

import numpy as np
import pytest

from phasecycle import InputError
from tests.support.arrays import blobs, coils, decibels
from tests.support.shots import fourier_sum
from tests.support.streams import Stream, acquire

BODY = blobs((1, 48, 40))
SCAN = acquire(BODY)
RAMPS = "".join(
    f"<userParameterLong><name>{name}</name><value>{us}</value></userParameterLong>"
    for name, us in {"rampUpTime": 60, "flatTopTime": 80, "acqDelayTime": 0}.items()
)


def turned(turns_per_line):
    data = [
        data * np.exp(2j * np.pi * turns_per_line * (line - 24.0))
        for data, line in zip(SCAN.data, SCAN.lines, strict=True)
    ]
    return Stream(SCAN.xml, SCAN.heads, data)


@pytest.mark.parametrize("axes", ["y", "x", "xy"])
def test_alternating_signs_are_adopted_unless_they_are_typed(axes):
    stream = turned(0.5 * ("y" in axes)).changed(lambda data: data * (-1.0) ** (np.arange(40) * ("x" in axes)))
    images = stream.reconstruct()
    assert images[0].provenance.adopted == {"alternating_signs": axes}
    assert decibels(stream.reconstruct(alternating_signs="none").volume(), BODY) < 20
    assert decibels(images.volume(), BODY) > 40 and "Check" not in images.warnings


def test_lines_left_at_the_isocentre_are_moved_to_their_position():
    stream = turned(-20 / 96).changed(position=(0, 20, 0))
    assert decibels(stream.reconstruct(shift_to_position="on").volume(), BODY) > 40
    assert decibels(stream.reconstruct().volume(), BODY) < 20


def test_ramps_are_refused_until_their_kx_is_stored():
    gradient = np.minimum(np.minimum(np.arange(80), np.arange(80)[::-1]) + 0.5, 24)
    kx = 40 * (np.cumsum(gradient) - gradient / 2) / gradient.sum() - 20
    points = np.stack(np.broadcast_arrays(np.arange(48)[:, None] - 24.0, kx), axis=-1)
    lines = list(np.moveaxis(fourier_sum(BODY[0] * coils((48, 40)), points), 1, 0))
    stream = Stream(SCAN.xml, SCAN.heads, lines).changed(sample_time_us=2.5, center_sample=40)
    stream = stream.edited("</trajectory>", f"</trajectory><trajectoryDescription>{RAMPS}</trajectoryDescription>")
    with pytest.raises(InputError, match=r"ramps.*store kx with each readout and set trajectory to other"):
        stream.reconstruct()
    stream.paths = [kx[:, None]] * 48
    assert decibels(stream.reconstruct(trajectory="other").volume(), BODY) > 32
