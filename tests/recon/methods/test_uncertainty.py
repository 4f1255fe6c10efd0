"""The maps of the noise, against the scatter of scans that differ only in theirs."""

import numpy as np
import pytest

import recon
from phasecycle.simulate.subject import echo_train
from tests.support.arrays import every, gaussian
from tests.support.patients import cine_of, core, echoes_of, patient, scanned, separated, truth_of


def repeats(kspace, noise, mask=True, count=6):
    return ((kspace + gaussian(np.random.default_rng(seed), kspace.shape, noise)) * mask for seed in range(count))


@pytest.mark.parametrize("step", [1, 3])
def test_the_noise_maps_foretell_the_scatter_of_patches_and_change_no_other_map(step):
    scan = patient("water_fat", shape=(1, 64, 64), te_ms=echo_train(6), arms=False)
    scans = list(repeats(scanned(scan, echoes_of(scan), 0), 0.02, every(step, 64)[:, None]))
    first, results = separated(scan, scans[0], uncertainty=True)[0], [separated(scan, one)[0] for one in scans]
    lean = core((truth_of(scan)["water"] > 0.2) & (truth_of(scan)["fat_fraction"] < 20))
    patches = lean.reshape(16, 4, 16, 4).all(axis=(1, 3))

    def means(values):
        return values.reshape(16, 4, 16, 4).mean(axis=(1, 3))[patches]

    for role in ("fat_fraction", "r2star"):
        np.testing.assert_array_equal(first.maps[role], results[0].maps[role])
        variance = np.var([means(result.maps[role]) for result in results], axis=0, ddof=1)
        assert 0.7 < np.sqrt(np.mean(variance / (means(first.maps[f"{role}_noise"] ** 2) / 16))) < 1.2


def test_heavy_iron_and_two_echoes_get_no_noise_map():
    scan = patient("water_fat", shape=(1, 64, 64), te_ms=echo_train(6), liver_r2star=600)
    noise, rate = (
        separated(scan, scanned(scan, echoes_of(scan)), uncertainty=True)[0].r2star_noise,
        truth_of(scan)["r2star"],
    )
    assert not noise[core(rate > 550)].any() and noise[core(abs(rate - 28) < 1)].all()
    scan = patient("water_fat", shape=(1, 48, 48), te_ms=(1.2, 2.3))
    result = separated(scan, scanned(scan, echoes_of(scan)), uncertainty=True)[0]
    assert "fat_fraction_noise" not in result.maps and "no_intervals" in [one.code for one in result.findings]


def test_the_velocitys_noise_is_that_of_a_phase_difference_and_a_background_that_stays_widens_the_offset():
    scan = patient("flow", shape=(1, 64, 64), frames=8, arms=False)
    cine, truth = cine_of(scan), truth_of(scan)
    flat = recon.flow(next(repeats(scanned(scan, cine, 0), 0.02)), venc_cm_s=150, uncertainty=True)
    blood = truth["lumen"] > 0.9
    assert np.median(flat.velocity_noise[:, blood] * truth["magnitude"][blood]) == pytest.approx(
        0.02 / np.sqrt(2) * 150 / np.pi, rel=0.2
    )
    cine[:, 1] *= np.exp(1j * np.pi / 150 * np.sin(np.linspace(0, 4 * np.pi, 64)))  # 0.7 cm/s that no polynomial fits
    wavy = recon.flow(next(repeats(scanned(scan, cine, 0), 0.02)), venc_cm_s=150, uncertainty=True)
    assert 0 < flat.velocity_offset.max() < 0.1 < 0.25 < wavy.velocity_offset.max() < 0.7
