import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon import LowRankPrior
from recon.priors.harmonics import shrink_harmonics
from tests.support.arrays import gaussian, relative_error


@pytest.mark.parametrize("firmness", [0, 1])
@pytest.mark.parametrize("images", [3, 12])
def test_one_block_is_shrunk_as_its_svd_says(random, images, firmness):
    values = gaussian(random, (images, 1, 8, 8)) * np.geomspace(3, 0.3, images, dtype="f4")[:, None, None, None]
    left, sizes, right = np.linalg.svd(values.reshape(images, -1), full_matrices=False)
    edge = 0.5 * (8 + np.sqrt(images))
    kept = np.maximum(sizes - (edge**2 / sizes if firmness else edge), 0)
    assert 0 < np.count_nonzero(kept) < images
    assert relative_error(LowRankPrior(firmness=firmness)(0.5, values).reshape(images, -1), left * kept @ right) < 1e-4


def test_of_many_images_the_strong_courses_stay_and_the_noise_goes(random):
    clean = np.tensordot(gaussian(random, (60, 3)), gaussian(random, (3, 1, 32, 32)), 1)
    noisy = clean + gaussian(random, clean.shape, 0.3)
    error = relative_error(noisy, clean)
    assert relative_error(LowRankPrior(firmness=1)(0.3, noisy), clean) < 0.4 * error


@given(st.integers(1, 40), st.tuples(*[st.integers(1, 19)] * 3), st.sampled_from(["f4", "c8"]), st.integers(0, 99))
def test_without_a_threshold_every_voxel_comes_back(images, grid, kind, seed):
    values = np.random.default_rng(seed).normal(size=(images, *grid)).astype(kind)
    assert np.allclose(LowRankPrior(seed=seed)(0.0, values.copy()), values, atol=1e-3)


def test_slices_of_a_stack_do_not_meet(random):
    values = gaussian(random, (4, 16, 2, 16))
    changed = values.copy()
    changed[:, :, 1] *= 5
    first, second = (LowRankPrior(axes=(-3, -1))(0.5, one) for one in (values, changed))
    assert np.array_equal(first[:, :, 0], second[:, :, 0])


def test_a_harmonic_that_fills_the_image_is_shrunk_by_the_garrote():
    wave = np.exp(2j * np.pi * np.arange(8) / 8).astype("c8")[:, None, None, None]
    images = wave * np.ones((2, 1, 8, 6, 1, 6), "c8")
    shrink_harmonics(2.0, images, (-3, -1))
    assert np.allclose(images, wave * (1 - (2.0 * 1.5) ** 2 / 16), atol=1e-5)
