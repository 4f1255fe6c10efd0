"""What the header tells water/fat, and what the images then say."""

import re

import numpy as np
import pytest

from phasecycle.simulate.demo import zero_filled
from phasecycle.simulate.scans import Simulation
from recon import InputError
from tests.support.arrays import blobs, dixon_phantom, every, with_phase
from tests.support.streams import acquire

TE_MS = 1.2 + 0.95 * np.arange(4)
ECHOES, FRACTION, _, FLAT = dixon_phantom(TE_MS)


def steady_state(t1_ms, flip_deg, tr_ms=9):
    """By pulsing until nothing changes."""
    along = 1.0
    for _ in range(5000):
        along = 1 + (along * np.cos(np.radians(flip_deg)) - 1) * np.exp(-tr_ms / t1_ms)
    return along


def weighted(flip_deg):
    water = with_phase(1 - FRACTION / 100, 0.5) * (abs(ECHOES[0]) > 0)
    fields = dixon_phantom(TE_MS)[2]
    water = water * np.exp(np.multiply.outer(TE_MS / 1e3, 2j * np.pi * fields - 40))
    echoes = water + (ECHOES - water) * steady_state(380, flip_deg) / steady_state(810, flip_deg)
    return acquire(echoes[:, None], te_ms=TE_MS).edited("</TR>", f"</TR><flipAngle_deg>{flip_deg}</flipAngle_deg>")


def test_t1_weighting_is_corrected_if_mild_and_else_withheld_until_t1_is_given():
    assert "T1" not in weighted(3).reconstruct().warnings
    plain, corrected = (weighted(12).reconstruct(**told) for told in ({}, {"t1_water_ms": 810, "t1_fat_ms": 380}))
    quarter = FLAT & (FRACTION == 25)
    gain = steady_state(380, 12) / steady_state(810, 12)
    said = float(re.findall(r"read about (\S+) points high", plain.warnings)[0])
    assert said == pytest.approx(100 * 12 * gain / (88 + 12 * gain) - 12, abs=0.1)
    assert not plain.of("fat_fraction") and plain.of("water")
    assert weighted(12).reconstruct(withhold="off").volume("fat_fraction")[0][quarter].mean() > 32
    assert weighted(5).reconstruct().volume("fat_fraction")[0][quarter].mean() == pytest.approx(25, abs=0.3)
    assert corrected.volume("fat_fraction")[0][quarter].mean() == pytest.approx(25, abs=0.3)
    assert "T1 of 810 ms" in corrected[0].text("ImageComments") and not corrected.warnings
    with pytest.raises(InputError, match="flip_angle_deg"):
        acquire(ECHOES[:, None], te_ms=TE_MS).reconstruct(t1_water_ms=810)


def test_monopolar_stops_the_search_for_an_odd_even_phase():
    scan = acquire((ECHOES * np.exp(0.2j * (-1.0) ** np.arange(4))[:, None, None])[:, None], te_ms=TE_MS)
    assert "Odd and even" in scan.reconstruct().warnings
    assert "Odd and even" not in scan.reconstruct(readout_polarity="monopolar").warnings


def test_three_echoes_in_phase_make_a_field_map():
    te_ms = 2.37 * np.arange(1, 4)
    images = acquire(dixon_phantom(te_ms)[0][:, None], te_ms=te_ms).reconstruct()
    assert images[0].application == "field_map"
    assert "Check these" not in images.warnings


@pytest.mark.parametrize("step", [2, 8])
def test_high_undersampling_gets_a_note_and_no_doubt(step):
    images = acquire(with_phase(blobs((1, 96, 40))), every(step, 96, 12), count=8).reconstruct()
    assert ("lesions may lose contrast" in images[0].text("ImageComments")) == (step > 2)
    assert "lesions" not in images.warnings


def test_the_demos_plain_fat_fraction_is_right_when_nothing_is_left_out():
    scan = Simulation("water_fat", (1, 48, 48), acceleration=1, te_ms=(1.2, 2.15, 3.1, 4.05), noise=0)
    assert scan.score({"fat_fraction": zero_filled(scan, list(scan.readouts()))})["rmse_points"] < 0.5
