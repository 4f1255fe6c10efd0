"""Scans at 8 to 20 times, and centres of k-space with holes."""

import numpy as np
import pytest
from scipy import ndimage

import recon
from tests.support import arrays
from tests.support.arrays import falling_density, pulsing_pipe
from tests.support.findings import codes

SIX = 1.2 + 0.95 * np.arange(6)


def test_4d_flow_at_16x_loses_its_eddy_offsets_and_keeps_its_flow():
    kspace, truth, lumen = pulsing_pipe((36, 36, 10), 12, 16, eddies=0.1)
    result = recon.flow(kspace, venc_cm_s=100)
    assert not result.doubts and "refilled_calibration" in codes(result)
    assert result.velocity_slice[:, lumen].sum() == pytest.approx(truth[:, lumen].sum(), rel=0.025)
    assert np.sqrt(np.mean((result.velocity_slice - truth)[:, lumen] ** 2)) < 2.5


@pytest.mark.parametrize("radius", [0.3, 0.08])
def test_a_cine_at_10x_keeps_the_peak_and_flow_of_large_and_small_vessels(radius):
    kspace, truth, lumen = pulsing_pipe((1, 80, 48), 20, 10, eddies=0.1, radius=radius)
    got = recon.flow(kspace, venc_cm_s=100).velocity_slice
    assert got[:, lumen].sum() == pytest.approx(truth[:, lumen].sum(), rel=0.05)
    assert got.flat[truth.argmax()] == pytest.approx(truth.max(), rel=0.07)


def test_slabs_of_a_sparse_volume_agree_with_the_whole():
    kspace, _, lumen = pulsing_pipe((24, 24, 32), 8, 8, eddies=0.1)
    whole, slabs = (recon.flow(kspace, venc_cm_s=100, working_memory_gib=gib).velocity_slice for gib in (4, 0.04))
    assert not np.array_equal(whole, slabs)
    assert slabs[:, lumen].sum() == pytest.approx(whole[:, lumen].sum(), rel=0.015)


def test_echoes_at_10x_keep_faint_lesions_of_fat_and_of_iron():
    shape = 112, 112
    echoes, fraction, _, flat = arrays.dixon_phantom(SIX, shape)
    texture = 1 + 0.8 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 1.5)
    fatty, iron = np.s_[28:34, 50:56], np.s_[78:84, 60:66]
    fat = arrays.FAT_SHARES @ np.exp(2j * np.pi * np.outer(arrays.FAT_PPM, SIX) * 0.042577478 * 3)
    echoes[(..., *fatty)] *= ((0.9 + 0.1 * fat) / (0.98 + 0.02 * fat))[:, None, None]
    echoes[(..., *iron)] *= np.exp(-0.04 * SIX)[:, None, None]
    kspace = arrays.kspace_of((echoes * texture)[..., None], 3, count=8, noise=0.005)
    result = recon.water_fat(kspace * falling_density((6, 1, *shape), 10, 14)[..., None], te_ms=SIX, field_strength_t=3)
    got, r2star = result.fat_fraction[..., 0], result.r2star[..., 0]
    assert np.mean(abs(got - fraction)[flat]) < 1.0
    assert np.median(r2star[flat]) == pytest.approx(40, abs=1.5)
    assert got[fatty].mean() - 2 == pytest.approx(8, rel=0.2)
    assert r2star[iron].mean() - 40 == pytest.approx(40, rel=0.25)


def test_a_hole_in_the_centre_is_calibrated_around():
    truth = arrays.blobs((64, 48))
    lines = arrays.every(2, 64, centre=24)
    lines[32] = False
    result = recon.partial_fourier(arrays.kspace_of(arrays.with_phase(truth), count=8) * lines[:, None])
    assert arrays.decibels(result.magnitude, truth) > 33


def test_a_single_image_with_holes_all_over_its_centre_is_refused():
    kspace = arrays.kspace_of(arrays.blobs((64, 48)), count=8) * (np.arange(64) % 4 != 1)[:, None]
    with pytest.raises(recon.InputError, match="holes all over"):
        recon.partial_fourier(kspace)


@pytest.mark.parametrize(("acceleration", "is_doubted"), [(12, False), (24, True)])
def test_a_scan_that_is_too_sparse_is_doubted_for_that(acceleration, is_doubted):
    result = recon.flow(pulsing_pipe((1, 96, 16), 20, acceleration)[0], venc_cm_s=100)
    assert ("too_sparse" in codes(result)) == is_doubted


def test_a_low_rank_prior_of_the_users_sees_all_frames():
    kspace, truth, lumen = pulsing_pipe((1, 48, 32), 12, 3)
    got = recon.flow(kspace, venc_cm_s=100, velocity_prior=recon.LowRankPrior(firmness=1)).velocity_slice
    assert np.sqrt(np.mean((got - truth)[:, lumen] ** 2)) < 2.5
