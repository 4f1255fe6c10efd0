"""Patients and protocols on which a plausible image can be wrong, and the doubts that the wrong ones must raise."""

import numpy as np
import pytest

import recon
from tests.support.arrays import axes_of, every, transform
from tests.support.findings import collect_warnings
from tests.support.patients import (
    SIZE,
    cine_of,
    core,
    echoes_of,
    patient,
    scanned,
    separated,
    swapped_percent,
    truth_of,
    with_doubts,
)

Y, X = axes_of((SIZE, SIZE))
LIVER = np.hypot((Y + 0.25) / 0.36, (X + 0.19) / 0.28) < 0.75
ODD_EVEN = (-1.0) ** np.arange(6)[:, None, None]


def train(first, step, count=6):
    return tuple(first + step * np.arange(count))


@pytest.mark.parametrize(
    ("te_ms", "field_t", "rate"),
    [(train(1.2, 2.0), 1.5, 400), (train(1.1, 1.1), 3, 700), (train(0.9, 0.9, 12), 3, 900)],
)
def test_an_iron_loaded_liver_keeps_its_fat_fraction(te_ms, field_t, rate):
    scan = patient("water_fat", te_ms=te_ms, field_t=field_t, liver_r2star=rate)
    result, doubts = separated(scan, scanned(scan, echoes_of(scan)))
    assert np.median(result.fat_fraction[LIVER]) == pytest.approx(15, abs=1.5)
    assert np.median(result.r2star[LIVER]) == pytest.approx(rate, rel=0.05)
    assert not doubts


def test_decay_too_fast_to_measure_is_doubted():
    scan = patient("water_fat", te_ms=train(1.2, 2.0), field_t=1.5, liver_r2star=1300)
    (doubt,) = separated(scan, scanned(scan, echoes_of(scan)))[1]
    assert "decays too fast" in doubt


def test_r2star_is_not_scaled_down_where_the_signal_is_weak():
    scan = patient("water_fat", te_ms=train(1.2, 1.0))
    result, _ = separated(scan, scanned(scan, echoes_of(scan), 0.25))
    assert np.nanmedian(result.r2star[LIVER]) == pytest.approx(55, rel=0.1)


@pytest.mark.parametrize("ramp", [0, 1.5, 3])
@pytest.mark.parametrize("te_ms", [(2.3, 4.6), (1.8, 4.8)])
def test_two_echoes_are_not_torn_by_a_field_far_from_the_centre(te_ms, ramp):
    scan = patient("water_fat", te_ms=te_ms, field_t=1.5)
    echoes = echoes_of(scan) * np.exp(1j * ODD_EVEN[:2] * ramp * X)
    result, _ = separated(scan, scanned(scan, echoes), reversed_echoes=[False, True], withhold=False)
    assert swapped_percent(result, truth_of(scan)) < 0.5


def test_low_field_with_noise_and_another_fat_spectrum():
    scan = patient("water_fat", te_ms=train(2.07, 3.86), field_t=0.35, shape=(1, 160, 160))
    kspace = scanned(scan, echoes_of(scan), 0.15)
    result, _ = separated(scan, kspace, voxel_mm=(1.5, 1.5), fat_spectrum="single")
    assert swapped_percent(result, truth_of(scan)) < 0.5


@pytest.mark.parametrize("offset_hz", [350, -350])
def test_an_island_in_lung_far_off_centre(offset_hz):
    scan = patient("water_fat", te_ms=train(1.2, 1.2, 4))
    distance = np.hypot((Y + 0.25) / 0.36, (X + 0.19) / 0.28)
    lung, field = (distance > 0.8) & (distance < 1.15), offset_hz * (distance < 1) * (0.8 + 0.4 * distance**2)
    echoes = echoes_of(scan) * np.where(lung, 0.02, 1) * np.exp(2e-3j * np.pi * np.multiply.outer(scan.te_ms, field))
    lines = np.array([np.roll(every(4, SIZE, 0), echo) | every(SIZE, SIZE) for echo in range(4)])[..., None]
    result, _ = separated(scan, scanned(scan, echoes), mask=lines)
    assert np.mean(abs(result.fat_fraction - 15)[LIVER] > 10) < 0.02


@pytest.mark.parametrize("count", [3, 4, 6])
def test_bipolar_echoes_without_flags(count):
    scan = patient("water_fat", te_ms=train(1.2, 0.95, count))
    echoes, physics = echoes_of(scan), {"te_ms": scan.te_ms, "field_strength_t": 3, "voxel_mm": (4, 4)}
    with collect_warnings() as warnings:
        recon.water_fat(scanned(scan, echoes), **physics)
        assert not warnings
        result = recon.water_fat(scanned(scan, echoes * np.exp(1j * ODD_EVEN[:count] * (0.15 + 0.8 * X))), **physics)
    assert "bipolar" in warnings[0]
    assert result.fat_fraction[LIVER].mean() == pytest.approx(15, abs=1)
    assert swapped_percent(result, truth_of(scan)) < 0.5


def test_an_island_that_nothing_decides_is_doubted():
    """Half a fat shift off centre, water and fat are equally far from it."""
    scan = patient("water_fat", te_ms=(2.3, 4.6), field_t=1.5)
    echoes = LIVER * np.exp(2e-3j * np.pi * -108 * np.array(scan.te_ms))[:, None, None]
    (doubt,) = separated(scan, scanned(scan, echoes), fat_spectrum="single")[1]
    assert "may be swapped" in doubt


def test_fit_error_shows_what_is_neither_water_nor_fat():
    scan = patient("water_fat", te_ms=train(1.2, 0.95))
    echoes = echoes_of(scan)
    sound, doubts = separated(scan, scanned(scan, echoes))
    assert not doubts
    assert np.median(sound.fit_error[LIVER]) == pytest.approx(1, abs=0.2)
    echoes[3] *= np.where(LIVER, -1, 1)
    spoilt, (doubt,) = separated(scan, scanned(scan, echoes))
    assert "fit the echoes poorly chiefly at 3" in doubt  # the liver starts some 30 % along the readout
    assert np.median(spoilt.fit_error[LIVER]) > 10 * np.median(spoilt.fit_error[core(~LIVER)])


@pytest.mark.parametrize("first_sample", [0, 20])
@pytest.mark.parametrize("memory", [3, 0.001])
def test_the_misfit_is_the_noise_unless_the_samples_disagree(first_sample, memory):
    scan = patient()
    mask = every(2, SIZE, 24)[:, None] & (np.arange(SIZE) >= first_sample)
    kspace, options = scanned(scan, scan.image()[0], 0.02), {"noise_covariance": 4e-4 * np.eye(8)}
    sound, doubts = with_doubts(recon.partial_fourier, kspace, mask, working_memory_gib=memory, **options)
    assert sound.misfit == pytest.approx(1, abs=0.2)
    assert not doubts
    kspace[3, 10, 48:52] += 20  # a burst in one channel, too long for a spike
    spoilt, (doubt,) = with_doubts(recon.partial_fourier, kspace, mask, working_memory_gib=memory, **options)
    assert spoilt.misfit > 5
    assert "fit to the samples is poor" in doubt


def test_the_misfit_equals_a_plain_residual():
    scan = patient()
    kspace = scanned(scan, scan.image()[0], 0.02)
    maps, coil_images = recon.espirit(kspace)[0], transform(kspace, 2, inverse=True)
    residual = coil_images - maps * np.sum(maps.conj() * coil_images, axis=0)
    got = recon.partial_fourier(kspace, noise_covariance=4e-4 * np.eye(8)).misfit
    assert got == pytest.approx(np.sqrt(np.mean(abs(residual) ** 2)) / 0.02, rel=0.01)


def test_a_solver_that_does_not_settle_is_doubted(monkeypatch):
    monkeypatch.setattr(recon.solver, "MOST_ITERATIONS", 10)
    scan = patient()
    (doubt,) = with_doubts(recon.partial_fourier, scanned(scan, scan.image()[0]), every(3, SIZE)[:, None])[1]
    assert "not converged" in doubt


@pytest.mark.parametrize("dimming", [0.2, 0.05])
def test_a_dim_aliased_artery_beside_bright_fat(dimming):
    scan = patient("flow", frames=10, peak_cm_s=190)
    truth, images = truth_of(scan), cine_of(scan) * np.where(np.hypot(X / 0.6, Y / 0.76) < 1, dimming, 2)
    got = recon.flow(scanned(scan, images, dimming / 25), venc_cm_s=150).velocity_slice
    artery = (truth["lumen"] > 0.5) & (X > 0)
    assert got[:, artery].sum() == pytest.approx(truth["velocity_slice"][:, artery].sum(), rel=0.02)


def test_interleaved_lines_keep_a_small_vessels_peak():
    scan = patient("flow", frames=12, coils=12)
    truth, lines = truth_of(scan)["velocity_slice"], (np.arange(SIZE) + np.arange(12)[:, None]) % 4 == 0
    with collect_warnings() as warnings:
        got = recon.flow(scanned(scan, cine_of(scan)), lines[:, None, :, None], venc_cm_s=150).velocity_slice
    fastest = abs(truth) > 0.9 * abs(truth).max()
    assert np.mean(got[fastest] / truth[fastest]) == pytest.approx(1, abs=0.03)
    assert not warnings


def test_starved_frames_are_named():
    scan = patient("flow", frames=6)
    mask = np.tile(every(2, SIZE)[:, None], (6, 2, 1, 1))
    mask[2:4, 1, SIZE // 2 - 5 : SIZE // 2 + 5] = False
    mask[5, :, : SIZE // 2 - 3] = mask[5, :, SIZE // 2 + 3 :] = False
    (doubt,) = with_doubts(recon.flow, scanned(scan, cine_of(scan)), mask, venc_cm_s=150)[1]
    assert "frames 2-3, 5 are starved" in doubt


def test_a_vessel_too_slow_for_the_noise_and_undersampling_is_doubted():
    scan = patient("flow", frames=12, peak_cm_s=45)
    lines = (np.arange(SIZE) + np.arange(12)[:, None]) % 4 == 0
    (doubt,) = with_doubts(recon.flow, scanned(scan, cine_of(scan), 0.08), lines[:, None, :, None], venc_cm_s=150)[1]
    assert "too small or slow" in doubt
