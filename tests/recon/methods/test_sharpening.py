"""The second pass on patches, against SciPy's cosine transform and on objects that it was not tuned on."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import recon
from recon.priors.patches import PatchPrior
from tests.support.arrays import blobs, contained, decibels, every, gaussian, kspace_of, scattered, with_phase
from tests.support.shots import samples_of, spokes


def shrunk_patch_by_patch(volume, widths, shifts, threshold):
    padded = np.pad(volume, [*((shift, width) for shift, width in zip(shifts, widths, strict=True)), (0, 0)], "edge")
    result = np.zeros_like(padded)
    corners = [range(0, n + shift, width) for n, shift, width in zip(volume.shape, shifts, widths, strict=False)]
    for x, z, y in itertools.product(*corners, range(volume.shape[2])):
        patch = np.ix_(range(x, x + widths[0]), range(z, z + widths[1]), (y + np.arange(5)) % volume.shape[2])
        bands = fft.dctn(padded[patch], norm="ortho")
        gains = np.maximum(1 - threshold**2 / (bands**2 + 1e-30), 0)
        gains[0, 0, 0] = 1
        result[patch] += fft.idctn(bands * gains, norm="ortho") / 5
    return result[shifts[0] :, shifts[1] :][: len(volume), : volume.shape[1]]


@given(
    st.sampled_from([1, 3, 8, 12]), st.sampled_from([1, 9, 10]), st.integers(8, 21), st.integers(0, 24), st.booleans()
)
def test_the_kernel_shrinks_each_patch_as_scipy_would(nx, nz, ny, seed, is_stack):
    image = gaussian(np.random.default_rng(seed), (nx, nz, ny))
    carrier = np.exp(1j * np.linspace(0, 3, image.size)).reshape(image.shape).astype("c8")
    prior = PatchPrior(image, (-3, -1) if is_stack else (-3, -2, -1), seed)
    prior.carrier, widths, got = carrier, [5 if nx > 7 else 1, 5 if nz > 7 and not is_stack else 1], image * carrier
    prior.shrink(0.6, got)
    shifts = 2 * seed % widths[0], (3 * seed + seed // 5) % widths[1]
    real, imaginary = (shrunk_patch_by_patch(part, widths, shifts, 0.6) for part in (image.real, image.imag))
    np.testing.assert_allclose(got, (real + 1j * imaginary) * carrier, atol=1e-4)


def with_and_without(kspace, **options):
    return [recon.partial_fourier(kspace, patch_pass=wanted, **options).magnitude for wanted in (True, False)]


@pytest.mark.parametrize("sets", [1, 2])
@pytest.mark.parametrize(
    ("truth", "mask"),
    [
        (blobs((96, 80), 0.5), every(3, 96)[:, None]),
        (blobs((96, 80), 0.5), scattered((96, 80), 0.18, 16)),
        (contained((36, 40, 32), 0.5), scattered((36, 40), 0.18, 12)[..., None]),
    ],
    ids=["slice", "plane of two phase-encode axes", "volume"],
)
def test_it_gains_on_slices_and_volumes(truth, mask, sets):
    kspace = kspace_of(with_phase(truth), truth.ndim, count=8, noise=0.02) * mask
    sharpened, plain = (decibels(image, truth) for image in with_and_without(kspace, map_sets=sets))
    assert sharpened > plain + 1.5


@pytest.mark.parametrize("lines", [np.arange(96) >= 30, every(2, 96) & (np.arange(96) >= 36), every(2, 96, 40)])
def test_it_is_skipped_where_the_coils_or_the_phase_do_the_work(lines):
    assert np.array_equal(*with_and_without(kspace_of(with_phase(blobs((96, 80)))) * lines[:, None]))


def test_it_is_skipped_for_spokes():
    coord = spokes(20, (48, 48))
    assert np.array_equal(*with_and_without(samples_of(blobs((48, 48)), coord), coord=coord, shape=(48, 48)))
