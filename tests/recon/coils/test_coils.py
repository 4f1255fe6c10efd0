import numpy as np
import pytest
import sigpy.mri
from hypothesis import given
from hypothesis import strategies as st

import recon
from phasecycle.simulate.phantoms import coil_maps
from recon.coils.noise import estimate_noise, whitening_matrix
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import dense_box
from tests.support.arrays import (
    axes_of,
    blobs,
    coils,
    contained,
    decibels,
    every,
    gaussian,
    kspace_of,
    scattered,
    transform,
    with_phase,
)
from tests.support.findings import collect_warnings


@pytest.mark.parametrize("shape", [(64, 57), (25, 32, 30)])
def test_maps_are_the_true_ones_with_smooth_phase_and_no_holes(shape):
    truth = (contained if len(shape) == 3 else blobs)(shape)
    (maps,) = recon.espirit(kspace_of(with_phase(truth), len(shape), 6))
    match = np.sum(maps.conj() * coils(shape, 6), axis=0)
    tissue = truth > 0.1
    assert abs(match)[tissue].min() > 0.99
    for axis in range(len(shape)):
        assert abs(np.angle(match * np.roll(match, 1, axis).conj()))[tissue].max() < 0.3


def test_maps_agree_with_sigpys():
    truth = blobs((48, 48))
    kspace = kspace_of(with_phase(truth))
    theirs = sigpy.mri.app.EspiritCalib(kspace, show_pbar=False).run()
    assert abs(np.sum(recon.espirit(kspace)[0].conj() * theirs, axis=0))[truth > 0.1].min() > 0.99


def test_an_object_larger_than_the_field_of_view_gets_a_second_set():
    kspace = kspace_of(with_phase(blobs((192, 64))[16:-16] + 0j), count=8)
    coil_images = transform(kspace, 2, inverse=True)
    folded = coil_images[:, 32:128].copy()
    folded[:, :32] += coil_images[:, 128:]
    folded[:, -32:] += coil_images[:, :32]
    kspace, truth = transform(folded, 2) * every(2, 96, 24)[:, None], np.linalg.norm(folded, axis=0)
    assert len(recon.espirit(kspace)) == 2
    one, two = (decibels(recon.partial_fourier(kspace, **sets).magnitude, truth) for sets in ({"map_sets": 1}, {}))
    assert two > max(32, one + 6)


@pytest.mark.parametrize("lines", [84, 96, 112, 128, 148])
def test_a_fold_of_any_depth_is_found(lines):
    coil_images = transform(kspace_of(with_phase(blobs((192, 64))), count=8), 2, inverse=True)
    folded = np.zeros((8, lines, 64), "c8")
    np.add.at(folded, (slice(None), (np.arange(192) - 96 + lines // 2) % lines), coil_images)
    assert len(recon.espirit(transform(folded, 2) * every(3, lines, 12)[:, None])) == 2


def test_an_object_that_ends_just_inside_the_field_of_view_keeps_one_set():
    shape = 40, 40, 40
    body = sum(axis**4 for axis in axes_of(shape)) < 0.7
    kspace = kspace_of(with_phase(body), 3, count=8) * scattered(shape[:2], 0.9, 12)[..., None]
    assert len(recon.espirit(kspace)) == 1


def test_64_channels():
    truth = blobs((64, 64))
    assert (
        decibels(recon.partial_fourier(kspace_of(with_phase(truth), count=64) * every(3, 64)[:, None]).magnitude, truth)
        > 36
    )


def test_one_coil_does_partial_fourier_and_warns_of_skipped_lines():
    truth = blobs((64, 64))
    kspace = kspace_of(with_phase(truth), count=1)
    with collect_warnings() as warnings:
        assert decibels(recon.partial_fourier(kspace * (np.arange(64) >= 24)[:, None]).magnitude, truth) > 38
        assert not warnings
        recon.partial_fourier(kspace * every(3, 64)[:, None])
    assert "one coil" in warnings[0]


def test_whitening_whitens_and_drops_a_dead_channel(random):
    mixing = gaussian(random, (5, 5))
    mixing[2] = 0
    covariance = mixing @ mixing.conj().T
    matrix, level = whitening_matrix(covariance)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(matrix @ covariance @ matrix.conj().T) / level**2, [0, 1, 1, 1, 1], atol=1e-4
    )


@pytest.mark.parametrize("sigma", [0.005, 0.1])
def test_noise_is_estimated_without_a_noise_scan(sigma):
    kspace = kspace_of(blobs((96, 96)) + 0j, count=8, noise=sigma)
    assert estimate_noise(CartesianKSpace.from_dense(kspace[None, None, :, None])) == pytest.approx(sigma, rel=0.1)


@given(st.integers(20, 41), st.integers(3, 9), st.integers(3, 9))
def test_the_calibration_region_is_found_wherever_it_ends(length, below, above):
    sampled = np.zeros((30, 1, length), bool)
    sampled[..., length // 2 - below : length // 2 + above] = True
    assert dense_box(sampled)[2] == slice(length // 2 - below, length // 2 + above)


def test_a_volume_is_compressed_plane_by_plane_without_loss():
    truth = contained((20, 24, 28))
    kspace = (
        transform(with_phase(truth) * coil_maps(truth.shape, 24), 3) * scattered(truth.shape[:2], 0.3, 10)[..., None]
    )
    assert recon.make_encoding(kspace[None, None].astype("c8"))[0].maps.shape[1] == 8
    by_planes, sixteen = (recon.partial_fourier(kspace, virtual_coils=count).magnitude for count in (None, 16))
    assert decibels(by_planes, truth) > decibels(sixteen, truth) - 0.5
    assert by_planes.sum() == pytest.approx(sixteen.sum(), rel=0.01)
