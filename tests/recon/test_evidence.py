import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recon.evidence import earns_its_place


def test_chance_seldom_earns_a_place(random):
    assert np.mean([earns_its_place(random.normal(size=500)) for _ in range(2000)]) < 0.01


@given(st.integers(0, 1000), st.floats(0.05, 2))
def test_a_gain_that_the_whole_scan_shares_does(seed, size):
    gains = size * np.random.default_rng(seed).normal(1, 2, 500)
    assert earns_its_place(gains) and not earns_its_place(-gains)


def test_neighbours_count_as_one_witness(random):
    gains = np.repeat([1.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], 100)
    assert not earns_its_place(gains) and earns_its_place(random.permutation(gains))


def test_a_correction_with_more_freedom_must_gain_more():
    gains = np.full(100, 0.1)
    assert earns_its_place(gains, reach=1 / 7, parameters=3)
    assert not earns_its_place(gains, reach=1) and not earns_its_place(gains, parameters=12)
