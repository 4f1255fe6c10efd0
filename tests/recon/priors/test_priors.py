import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

from recon import DivergenceFreePrior, TemporalPrior, WaveletPrior
from recon.backends import get_backend
from recon.backends.cpu import shrinkage
from recon.methods.flow.divergence import remove_weak_divergence
from tests.support.arrays import relative_error

CPU = get_backend("cpu")
shapes = st.tuples(*[st.integers(1, 21)] * 3)


def split(signal, name, axis, shift):
    """The bands, and the signal that they give back."""
    bands = np.empty(np.shape(pywt.dwt(signal, name, "periodization", axis)), "f4")
    restored = signal.copy()
    merge = shrinkage.split(CPU, restored, name, axis, shift, bands)
    restored[...] = np.nan
    merge(bands)
    return bands, restored


@given(shapes, st.sampled_from(["haar", "db2", "db3", "db6", "bior2.2", "bior3.1"]), st.integers(-3, -1))
def test_a_pass_equals_pywavelets(shape, name, axis):
    signal = np.random.default_rng(0).normal(size=(2, *shape)).astype("f4")
    np.testing.assert_allclose(
        split(signal, name, axis, 0)[0], pywt.dwt(signal, name, "periodization", axis), atol=1e-5
    )


@given(shapes, st.sampled_from(["db2", "db4", "bior3.1"]), st.integers(-3, -1), st.integers(0, 1))
def test_merge_undoes_split(shape, name, axis, shift):
    signal = np.random.default_rng(0).normal(size=shape).astype("f4")
    _, restored = split(signal, name, axis, shift)
    np.testing.assert_allclose(restored, signal, atol=2e-5)


@pytest.mark.parametrize("name", ["db2", "db3", "db4"])
@pytest.mark.parametrize("axis", [-2, -1])
def test_lines_that_end_anywhere_in_a_vector(random, name, axis):
    for length in range(1, 100):
        signal = random.normal(size=(3, 7, length)).astype("f4")
        expected = pywt.dwt(signal, name, "periodization", axis)
        np.testing.assert_allclose(split(signal, name, axis, 0)[0], expected, atol=1e-5)
        for shift in (0, 1):
            _, restored = split(signal, name, axis, shift)
            np.testing.assert_allclose(restored, signal, atol=2e-5)


def test_wavelet_prior_is_soft_thresholding(random):
    image = random.normal(size=(64, 1, 48)).astype("f4")
    prior = WaveletPrior("db3", 2)
    prior.shifts = iter([[[0, 0, 0]] * 2])
    coarse, *levels = pywt.wavedec2(image[:, 0], "db3", "periodization", 2)
    shrunk = [coarse, *(tuple(pywt.threshold(band, 0.7) for band in level) for level in levels)]
    np.testing.assert_allclose(prior(0.7, image.copy())[:, 0], pywt.waverec2(shrunk, "db3", "periodization"), atol=1e-5)


def slope(values, axis, voxel):
    return (values - np.roll(values, 1, axis)) / voxel[axis]


@pytest.mark.parametrize("voxel", [(1, 1, 1), (1, 1.5, 2.5)])
def test_divergence_free_prior_spares_a_curl_and_removes_divergence(random, voxel):
    potential = random.normal(size=(3, 16, 24, 32))
    curl = np.array(
        [slope(potential[c], b, voxel) - slope(potential[b], c, voxel) for b, c in ((1, 2), (2, 0), (0, 1))]
    )
    gradient = np.array([slope(potential[0], axis, voxel) for axis in range(3)])
    only_divergence = DivergenceFreePrior(voxel)

    def divergence(field):
        return np.linalg.norm(sum(slope(field[axis], axis, voxel) for axis in range(3)))

    for _ in range(4):  # several shifts of the grid
        assert relative_error(only_divergence(1e4, curl.astype("f4")), curl) < 1e-4
        # The coarsest band is left alone, and keeps its share.
        assert divergence(only_divergence(1e4, gradient.astype("f4"))) < 0.08 * divergence(gradient)


@given(st.tuples(*[st.integers(8, 19)] * 3))
def test_divergence_free_round_trip(shape):
    field = np.random.default_rng(0).normal(size=(3, 2, *shape)).astype("f4")
    np.testing.assert_allclose(DivergenceFreePrior((1, 2, 1.5))(0.0, field.copy()), field, atol=1e-4)


@pytest.mark.parametrize("voxel", [(1, 1, 1), (2, 3, 5)])
def test_weak_divergence_goes_while_a_curl_and_a_source_stay(random, voxel):
    def central(values, axis):
        return np.gradient(np.pad(values, 1, "wrap"), voxel[axis], axis=axis)[1:-1, 1:-1, 1:-1]

    potential = 20 * random.normal(size=(3, 16, 17, 18))
    truth = np.array([central(potential[c], b) - central(potential[b], c) for b, c in ((1, 2), (2, 0), (0, 1))])
    truth[0, 4:9, 6:10, 6:10] += 50  # a vessel with two open ends
    noisy = truth + 0.3 * random.normal(size=truth.shape)
    cleaned = noisy.astype("f4")
    remove_weak_divergence(cleaned[:, None], voxel, 1.0)
    # A third of white noise is divergent, so a perfect projection would leave 0.82 of it.
    assert np.linalg.norm(cleaned - truth) < 0.86 * np.linalg.norm(noisy - truth)


def pulsing(random):
    wave = np.zeros(12)
    wave[[2, 3, 4]] = 0.3, 1, 0.2
    truth = np.zeros((12, 32, 1, 32))
    truth[:, 10:20, :, 12:20] = wave[:, None, None, None]
    return truth, (truth + 0.1 * random.normal(size=truth.shape)).astype("f4")


def test_temporal_prior_denoises_and_keeps_a_one_frame_peak(random):
    truth, noisy = pulsing(random)
    result = TemporalPrior(WaveletPrior("db2", 2, firmness=1))(0.2, noisy.copy())
    assert relative_error(result, truth) < 0.4 * relative_error(noisy, truth)
    assert result[3, 11:19, :, 13:19].mean() == pytest.approx(1, abs=0.03)


def test_temporal_prior_has_no_first_frame(random):
    _, noisy = pulsing(random)
    plain, turned = (TemporalPrior(WaveletPrior("db2", 2))(0.2, np.roll(noisy, n, 0)) for n in (0, 9))
    np.testing.assert_allclose(np.roll(plain, 9, 0), turned, atol=2e-3)
