"""Our own gridding against FINUFFT and against plain Fourier sums."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.backends import get_backend
from recon.encodings.base import Encoding
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.noncartesian.pattern import Pattern, fourier_plan
from tests.support.arrays import gaussian, relative_error, transform


@given(st.lists(st.integers(5, 21), min_size=2, max_size=3), st.integers(1, 11), st.integers(0, 99))
def test_points_are_gridded_as_finufft_grids_them(grid, coils, seed):
    random = np.random.default_rng(seed)
    pattern = Pattern(random.uniform(-0.5, 0.5, (300, len(grid))).astype("f4"), tuple(grid))
    samples = gaussian(random, (coils, 300))
    plan = fourier_plan(pattern.points, pattern.grid)
    wanted = np.array([plan.execute(row * pattern.weights) for row in samples]) / np.sqrt(np.prod(grid))
    assert relative_error(pattern.adjoint(samples), wanted) < 2e-3


@given(st.tuples(*[st.integers(1, 12)] * 3), st.integers(1, 11), st.integers(1, 2), st.integers(0, 99))
def test_lines_give_the_zero_filled_images(shape, coils, sets, seed):
    random = np.random.default_rng(seed)
    mask = random.random((2, 3, *shape[:2], 1)) < 0.5
    mask[0, 0, 0, 0] = True
    kspace = gaussian(random, (2, 3, coils, *shape)) * mask[:, :, None]
    maps = gaussian(random, (sets, coils, *shape))
    lines = CartesianKSpace.from_dense(kspace)
    encoding = lines.encode(np.eye(coils, dtype="c8"), np.ascontiguousarray(np.moveaxis(maps, -1, 2)), 0.1)
    wanted = np.einsum("sczyx,efczyx->esfxzy", maps.conj(), transform(kspace, 3, inverse=True))
    assert relative_error(encoding.adjoint, wanted) < 1e-5
    np.testing.assert_allclose(
        encoding.sample_sums[0].sum(axis=(2, 3)), (abs(kspace) ** 2).sum(axis=(2, 3, 4, 5)), 1e-4
    )


@pytest.mark.parametrize("sets", [1, 2])
def test_full_sampling_takes_no_fft(random, monkeypatch, sets):
    monkeypatch.setattr(type(get_backend("cpu")), "data_step", None)
    maps = gaussian(random, (sets, 3, 5, 4, 6))
    images = gaussian(random, (2, sets, 1, 5, 4, 6))
    is_measured = np.array([True, False]).reshape(2, 1, 1, 1, 1) & np.ones((4, 6), bool)
    wanted = np.einsum("sc...,tc...,etf...->esf...", maps.conj(), maps, images) * is_measured[:, None]
    assert relative_error(Encoding(maps, is_measured, 0 * images, 0.1).normal(images), wanted) < 1e-5
