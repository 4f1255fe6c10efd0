import numpy as np
import pytest
import sigpy.mri
from hypothesis import given
from hypothesis import strategies as st

from recon.backends.cpu.math import cos_sin, exp
from recon.encodings.base import stack_slices
from recon.encodings.cartesian.data_term import encode
from recon.encodings.cartesian.kspace import CartesianKSpace
from tests.support.arrays import gaussian, relative_error, transform

shapes = st.tuples(st.integers(1, 9), st.integers(1, 12), st.integers(2, 13))  # z, y, x


def inside(array):
    return np.ascontiguousarray(np.moveaxis(array, -1, -3))


def make(shape, constant_along, seed, sets=1, encodes=1, frames=1):
    random = np.random.default_rng(seed)
    maps = gaussian(random, (sets, 3, *shape))
    varying = [1 if axis in constant_along else n for axis, n in enumerate(shape)]
    mask = np.broadcast_to(random.random((encodes, frames, *varying)) < 0.6, (encodes, frames, *shape)).copy()
    mask[..., : shape[1] // 3 * (1 not in constant_along), :] = False  # partial Fourier, which prunes the FFT
    mask[0, 0] |= not mask.any()
    kspace = gaussian(random, (encodes, frames, 3, *shape)) * mask[:, :, None]
    return (
        encode(CartesianKSpace.from_dense(kspace, mask), np.eye(3, dtype="c8"), inside(maps), 0.0),
        maps,
        mask,
        kspace,
    )


def normal(encoding, images):
    stepped = images.copy()
    encoding.descend(stepped)
    return images + encoding.adjoint - stepped


@given(shapes, st.sets(st.integers(0, 2)), st.integers(0, 99))
def test_adjoint_and_normal_operator_equal_sigpys(shape, constant_along, seed):
    encoding, maps, mask, kspace = make(shape, constant_along, seed)
    operator = sigpy.mri.linop.Sense(maps[0], weights=mask[0, 0].astype("f4"))
    image = gaussian(np.random.default_rng(seed), shape)
    assert relative_error(encoding.adjoint[0, 0, 0], inside(operator.H(kspace[0, 0]))) < 1e-5
    assert relative_error(normal(encoding, inside(image)[None, None, None])[0, 0, 0], inside(operator.N(image))) < 1e-4


@given(shapes, st.sets(st.integers(0, 2)), st.integers(1, 2), st.integers(1, 3), st.integers(1, 3))
def test_adjoint_identity_with_several_sets_and_masks(shape, constant_along, sets, encodes, frames):
    encoding, maps, mask, kspace = make(shape, constant_along, 1, sets, encodes, frames)
    images = gaussian(np.random.default_rng(2), (encodes, sets, frames, *shape))
    forward = transform(np.einsum("sc...,est...->etc...", maps, images), 3) * mask[:, :, None]
    size = np.linalg.norm(forward) * np.linalg.norm(kspace)
    assert np.vdot(forward, kspace) == pytest.approx(np.vdot(inside(images), encoding.adjoint), abs=1e-5 * float(size))
    assert np.vdot(inside(images), normal(encoding, inside(images))) == pytest.approx(np.vdot(forward, forward), 1e-3)


def test_stacked_slices_stay_independent(random):
    parts = [make((1, 9, 8), {2}, seed)[0] for seed in range(3)]
    stack = stack_slices(parts)
    images = gaussian(random, stack.adjoint.shape)
    alone = [normal(part, images[..., z : z + 1, :].copy()) for z, part in enumerate(parts)]
    assert relative_error(normal(stack, images), np.concatenate(alone, axis=-2)) < 1e-5


def test_fast_functions_equal_numpys():
    angles, rates = np.linspace(-20, 20, 401, dtype="f4"), np.linspace(-8, 8, 101, dtype="f4")
    np.testing.assert_allclose([complex(*cos_sin(a)) for a in angles], np.exp(1j * angles), atol=5e-6)
    np.testing.assert_allclose([exp(r) for r in rates], np.exp(rates), rtol=2e-5)
