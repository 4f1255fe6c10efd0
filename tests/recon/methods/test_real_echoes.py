"""What real echoes bring, in a liver at the threshold of steatosis."""

import numpy as np
import pytest
from scipy import ndimage

import recon
from recon.methods.water_fat import residuals
from tests.support.arrays import axes_of, blobs, every, gaussian, kspace_of, scattered, transform, with_phase
from tests.support.patients import SIZE, echoes_of, patient, scanned, separated, swapped_percent, truth_of

Y, X = axes_of((SIZE, SIZE))
LIVER = np.hypot((Y + 0.25) / 0.36, (X + 0.19) / 0.28) < 0.75


def train(first, step, count=6):
    return tuple(first + step * np.arange(count))


def liver(te_ms, field_t=3.0, **troubles):
    return patient("water_fat", te_ms=te_ms, field_t=field_t, **{"liver_fat_percent": 5} | troubles)


def reconstructed(scan, errors=0.0, noise=0.01, **options):
    """The worst tenth of the liver's smoothed error in points, the findings by their codes, and the result."""
    result, _ = separated(scan, scanned(scan, echoes_of(scan) * np.exp(1j * errors), noise), **options)
    error = ndimage.uniform_filter(np.nan_to_num(result.fat_fraction) - truth_of(scan)["fat_fraction"], 5)[LIVER]
    findings = {finding.code: finding for finding in result.findings if finding.code != "unknown_dwell_time"}
    return np.quantile(abs(error), 0.9), findings, result


@pytest.mark.parametrize(
    ("scan", "code"),
    [
        (liver(train(1.2, 2.0), 1.5, first_echo_phase=-0.15), "first_echo_phase"),
        (liver(train(1.1, 1.0, 5), first_echo_phase=0.3), "first_echo_phase"),
        (liver(train(1.2, 0.8), train_phases=(0, 0.1, 0.2)), "echo_train_phases"),
        (liver(train(1.1, 0.7, 8), train_phases=(0, -0.2, 0.1, 0.2)), "echo_train_phases"),
        (liver(train(1.2, 0.8), train_phases=(0, 0.15)), "unflagged_bipolar_phase"),
        (liver(train(1.2, 0.9), train_phases=(0.3, 0.1, -0.2, 0.2, 0.25, 0)), "echo_phases"),
    ],
)
def test_phase_errors_are_corrected_and_named(scan, code):
    error, findings, _ = reconstructed(scan)
    assert error < 0.6 and list(findings) == [code]
    assert reconstructed(scan, phase_error_correction="off")[0] > 1.5


def test_a_phase_error_may_curve():
    error, findings, _ = reconstructed(liver(train(1.2, 0.8)), np.multiply.outer([0, 0.5, 1] * 2, X**2 + Y**2))
    assert error < 0.6 and list(findings) == ["echo_train_phases"]


@pytest.mark.parametrize("noise", [0.005, 0.1])
@pytest.mark.parametrize("count", [3, 4, 6])
def test_clean_echoes_keep_their_pixels(count, noise):
    scan, flags = liver(train(1.2, 0.95, count)), {"reversed_echoes": np.arange(count) % 2 == 1, "withhold": False}
    _, findings, result = reconstructed(scan, noise=noise, **flags)
    plain = reconstructed(scan, noise=noise, phase_error_correction=False, **flags)[2]
    assert list(findings) == ["no_phase_errors"] + ["three_bipolar_echoes"] * (count == 3)
    np.testing.assert_array_equal(result.fat_fraction, plain.fat_fraction)


def test_fat_that_misses_the_spectrum_is_no_phase_error():
    _, findings, _ = reconstructed(liver(train(1.2, 0.95)), fat_spectrum="single")
    assert "no_phase_errors" in findings


@pytest.mark.parametrize("slope", [0, 0.08])
def test_flagged_water_at_uneven_echoes_is_not_swapped_and_loses_its_ramp(slope):
    body = blobs((SIZE, SIZE))
    echoes = with_phase(body) * np.exp(1j * slope * np.multiply.outer([1, -1, 1], X))
    physics = {"te_ms": [4, 9, 15], "field_strength_t": 2.894, "reversed_echoes": [False, True, False]}
    fraction = recon.water_fat(kspace_of(echoes, noise=0.03), withhold=False, **physics).fat_fraction
    assert np.mean(fraction[body > 0.5] > 50) < 0.02
    assert max(abs(np.median(fraction[(body > 0.5) & (side * X > 0.3)])) for side in (-1, 1)) < 3


@pytest.mark.parametrize(("te_ms", "rate"), [(train(1.1, 1.1), 1000), (train(1.15, 1.15), 950), (train(1.2, 1.4), 800)])
def test_heavy_iron_does_not_pass_for_fat(te_ms, rate):
    result = reconstructed(liver(te_ms, liver_r2star=rate, liver_fat_percent=3), noise=0.025)[2]
    assert np.mean(result.fat_fraction[LIVER] > 50) < 0.1


def test_fat_that_decays_like_iron_is_doubted(monkeypatch):
    monkeypatch.setattr("recon.methods.water_fat.cells.FAST_FAT_COST", 0)  # as if it had won in spite of that
    _, findings, _ = reconstructed(liver(train(1.0, 0.8), liver_r2star=450, liver_fat_percent=95), noise=0.002)
    assert findings["fast_fat"].level == "doubt"


@pytest.mark.parametrize("count", [4, 6])
def test_a_liver_whose_third_echo_is_noise_is_doubted(count):
    _, findings, _ = reconstructed(liver(train(1.2, 1.0, count), liver_r2star=1100), noise=0.03)
    assert "fast_decay" in findings


def test_a_late_pair_of_water_that_does_not_decay_stays_water():
    body = blobs((SIZE, SIZE))
    result = recon.water_fat(kspace_of(np.stack([with_phase(body)] * 2)), te_ms=[5, 8], field_strength_t=3)
    assert np.mean((result.fat > result.water)[body > 0.5]) < 0.01


@pytest.mark.parametrize("te_ms", [train(1.1, 1.1), train(1.2, 0.8, 4)])
@pytest.mark.parametrize("celsius", [20, 12])
def test_a_cold_phantoms_temperature_is_adopted_unless_one_is_typed(te_ms, celsius):
    scan = liver(te_ms, temperature_c=celsius, liver_fat_percent=40)
    error, findings, result = reconstructed(scan)
    assert set(findings) == {"no_phase_errors", "cold_phantom"} and not result.doubts
    assert findings["cold_phantom"].settings == {"temperature_c": celsius}
    assert (
        error
        == reconstructed(scan, temperature_c=celsius)[0]
        < min(0.5, 0.7 * reconstructed(scan, temperature_c=32)[0])
    )


def test_a_wrong_sign_is_taken_neither_for_cold_nor_for_phase_errors():
    _, findings, _ = reconstructed(liver(train(1.1, 1.1), liver_fat_percent=40), precession=-1)
    assert {"precession_sign", "no_phase_errors"} <= set(findings) and "cold_phantom" not in findings


@pytest.mark.parametrize("shifts_ms", [(-0.19, 0.58, 1.35), (-1.35, -0.58, 0.19), (0, 1.15), (-0.8, 0, 0.8)])
def test_echoes_around_a_spin_echo(shifts_ms):
    scan = liver(shifts_ms, liver_r2star=5)
    error, findings, result = reconstructed(scan, withhold=False)
    assert error < 1 and swapped_percent(result, truth_of(scan)) < 0.5
    assert result.r2star is None and findings["spin_echo_dixon"].level == "doubt"
    with pytest.raises(recon.InputError, match="R2"):
        reconstructed(scan, r2star="on")


@pytest.mark.parametrize("kind", ["zero-filled", "filtered", "plain"])
def test_filtered_echoes_keep_their_noise_and_their_air(random, kind):
    scan = liver(train(1.2, 0.95, 4), arms=False)
    window = {"zero-filled": np.maximum(abs(X), abs(Y)) < 0.6, "filtered": np.exp(-4 * (X**2 + Y**2)), "plain": 1}[kind]
    images = transform(
        transform(echoes_of(scan) + gaussian(random, (4, SIZE, SIZE), 0.06), 2) * window, 2, inverse=True
    )
    result, _ = separated(scan, transform(images.astype("c8"), 2)[:, None])
    assert result.misfit < 1.5
    assert np.mean(np.isnan(result.fat_fraction[np.hypot(X / 0.8, Y / 0.86) > 1.1])) > 0.95
    assert ("filtered_kspace" in [finding.code for finding in result.findings]) == (kind != "plain")


@pytest.mark.parametrize("miss", [0.25, 0])
def test_the_thresholds_follow_what_the_model_misses(monkeypatch, random, miss):
    scan = liver(train(1.2, 0.95))
    kspace = scanned(scan, echoes_of(scan) * (1 + gaussian(random, (6, SIZE, SIZE), miss)), 0.005)
    lines = (scattered((6, SIZE), 0.3, 12) & (np.arange(SIZE) >= 32) | every(SIZE, SIZE, 12))[..., None]
    options = {"mask": lines, "withhold": False, "noise_covariance": 0.005**2 * np.eye(8)}

    def error():
        return np.std(separated(scan, kspace, **options)[0].fat_fraction[LIVER])

    following = error()
    monkeypatch.setattr("recon.methods.echoes.MOST_GAIN", 1)
    assert following < 0.95 * error() if miss else following == pytest.approx(error(), rel=0.1)


def test_a_long_train_is_searched_on_its_first_echoes_in_any_order(monkeypatch, random):
    searched, minima = [], residuals.FieldSearch.minima

    def counted(search, products, count):
        searched.append(len(products))
        return minima(search, products, count)

    monkeypatch.setattr(residuals.FieldSearch, "minima", counted)
    assert reconstructed(liver(tuple(random.permutation(train(1.0, 0.7, 32)))), noise=0.03)[0] < 0.6
    assert set(searched) == {12 * 13 // 2}


def test_fat_peaks_as_absolute_shifts_are_named():
    _, findings, _ = reconstructed(liver(train(1.2, 0.95)), fat_peaks_ppm=(1.3, 2.1), fat_amplitudes=(0.8, 0.2))
    assert "4.7" in findings["absolute_fat_peaks"].remedy
