from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recon.smoothness.labelling import Smoothness, choose_smoothly
from recon.smoothness.unwrapping import unwrap
from tests.support.arrays import axes_of


@given(st.integers(0, 10_000))
def test_labelling_a_line_equals_trying_everything(seed):
    random = np.random.default_rng(seed)
    values, costs = random.normal(size=(6, 3)), random.random((6, 3))

    def energy(choice):
        return costs[range(6), choice].sum() + np.sum(np.diff(values[range(6), choice]) ** 2)

    found = choose_smoothly(values, costs, np.ones(6), Smoothness([1.0]), 4)
    assert energy(found) <= min(energy(list(choice)) for choice in product(range(3), repeat=6)) + 1e-4


def test_unwrapping_ignores_the_noise_around_an_object(random):
    x, z, y = axes_of((40, 5, 36))
    truth, inside = 9 * x + 8 * y * y + z, np.hypot(x, y) < 0.8
    phase = np.where(inside, np.angle(np.exp(1j * truth)), random.uniform(-3, 3, truth.shape))
    assert np.ptp((unwrap(phase.astype("f4"), (inside + 1e-4).astype("f4")) - truth)[inside]) < 1e-3
