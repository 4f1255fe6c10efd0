import numpy as np
import pytest
from scipy import ndimage

import recon
from tests.support.arrays import axes_of, blobs, dixon_phantom, every, gaussian, kspace_of, scattered, with_phase
from tests.support.findings import collect_warnings

SIX = 1.2 + 0.95 * np.arange(6)


def separate(echoes, te_ms, field_t=3.0, noise=0.004, **options):
    lines = np.array([np.roll(every(2, 64, 22), e % 2) for e in range(len(te_ms))])[..., None]
    with collect_warnings() as warnings:
        result = recon.water_fat(
            kspace_of(echoes, noise=noise), lines, te_ms=te_ms, field_strength_t=field_t, voxel_mm=(4, 4), **options
        )
    return result, " ".join(warnings)


def typical_error(got, wanted, where):
    return np.quantile(abs(got - wanted)[where], 0.95)


@pytest.mark.parametrize(
    ("te_ms", "field_t"),
    [
        (SIX, 3),
        ([1.9, 2.7, 3.5], 3),
        ([1.0, 1.7, 3.1, 3.7, 5.3], 3),
        (1.1 + 0.7 * np.arange(16), 3),
        (SIX * 3 / 0.55, 0.55),
        (SIX * 3 / 7, 7),
    ],
    ids=["six", "three", "uneven", "sixteen", "0.55 T", "7 T"],
)
def test_fraction_field_and_decay(te_ms, field_t):
    scale = field_t / 3
    echoes, fraction, field, flat = dixon_phantom(te_ms, field_t=field_t, field_hz=300 * scale, rate=40 * scale)
    result, warnings = separate(echoes, te_ms, field_t)
    assert typical_error(result.fat_fraction, fraction, flat) < 3
    assert typical_error(result.field_map, field, flat) < 8 * scale
    assert np.median(result.r2star[flat]) == pytest.approx(40 * scale, rel=0.08)
    assert np.median((result.water + result.fat)[flat]) == pytest.approx(1, abs=0.03)
    assert not warnings


@pytest.mark.parametrize("te_ms", [[1.15, 2.3], [1.4, 2.5]])
def test_two_echoes_state_their_rule(te_ms):
    echoes, fraction, _, flat = dixon_phantom(te_ms, rate=0)
    result, warnings = separate(echoes, te_ms, withhold=False)
    assert typical_error(result.fat_fraction, fraction, flat) < 6
    assert result.r2star is None
    assert "centre frequency" in warnings


def test_a_field_that_wraps_swaps_only_the_papers_model():
    echoes, fraction, field, flat = dixon_phantom(SIX, field_hz=800)
    result, paper = separate(echoes, SIX)[0], separate(echoes, SIX, water_fat_model="paper", withhold=False)[0]
    assert abs(result.fat_fraction - fraction)[flat].max() < 15
    assert typical_error(result.field_map, field, flat) < 15
    assert np.mean(abs(paper.fat_fraction - fraction)[flat] > 40) > 0.2


def test_separate_body_parts_in_a_volume():
    left, right = (dixon_phantom(SIX[:4], (8, 32, 32), field_hz=100) for _ in range(2))
    offset = np.exp(2j * np.pi * 0.35 * SIX[:4])[:, None, None, None]
    echoes, fraction, flat = np.concatenate([left[0], right[0] * offset], -1), np.tile(left[1], 2), np.tile(left[3], 2)
    result = recon.water_fat(
        kspace_of(echoes, 3), scattered((4, 8, 32), 0.5, 12)[..., None], te_ms=SIX[:4], field_strength_t=3
    )
    assert abs(result.fat_fraction - fraction)[flat].max() < 20


@pytest.mark.parametrize("sign", [1, -1])
def test_both_precession_signs_and_a_warning_for_the_wrong_one(sign):
    echoes, fraction, field, flat = dixon_phantom(SIX)
    echoes = echoes if sign == 1 else echoes.conj()
    result, warnings = separate(echoes, SIX, precession=sign)
    assert typical_error(result.fat_fraction, fraction, flat) < 3
    assert typical_error(result.field_map, field, flat) < 8
    assert not warnings
    assert f"precession={sign}" in separate(echoes, SIX, precession=-sign)[1]


@pytest.mark.parametrize("count", [3, 4, 6])
def test_bipolar_phase_errors_are_estimated(count):
    echoes, fraction, _, flat = dixon_phantom(SIX[:count])
    y, x = axes_of(fraction.shape)
    echoes = echoes * np.exp(1j * (-1.0) ** np.arange(count)[:, None, None] * (0.2 + 1.5 * x + 0.1 * y))
    corrected, warnings = separate(echoes, SIX[:count], reversed_echoes=np.arange(count) % 2 == 1)
    assert typical_error(corrected.fat_fraction, fraction, flat) < 1
    assert not warnings


def test_noise_does_not_bias_the_fraction_near_its_ends():
    echoes, fraction, _, flat = dixon_phantom(SIX)
    result, _ = separate(echoes, SIX, noise=0.08)
    for value in (2, 95):
        assert result.fat_fraction[flat & np.isclose(fraction, value)].mean() == pytest.approx(value, abs=1)


@pytest.mark.parametrize(
    "options",
    [
        {"water_fat_model": "paper"},
        {"water_fat_model": "paper", "solver": "reference", "max_iterations": 15},
        {"fat_peaks_ppm": (-3.4,), "fat_amplitudes": (2,)},
        {"fat_spectrum": "single"},
    ],
)
def test_one_fat_peak(options):
    te_ms = [1.9, 2.7, 3.5]
    echoes, fraction, _, flat = dixon_phantom(te_ms, field_hz=30, rate=0, single_peak=True)
    assert typical_error(separate(echoes, te_ms, **options)[0].fat_fraction, fraction, flat) < 5


def test_a_phantoms_temperature_moves_the_water_peak():
    echoes, *_ = dixon_phantom(SIX)
    cold, moved = (
        separate(echoes, SIX, **options)[0].fat_fraction
        for options in (
            {"fat_spectrum": "single", "temperature_c": 20},
            {"fat_peaks_ppm": (1.3 - 4.831,), "fat_amplitudes": (1,)},
        )
    )
    assert np.nanmedian(abs(cold - moved)) < 0.01


@pytest.mark.parametrize(
    ("te_ms", "field_t", "cause"),
    [
        (SIX / 1e3, 3, "te_ms"),
        (SIX * 1e3, 3, "te_ms"),
        (SIX[:5], 3, "te_ms"),
        (SIX, 128, "field_strength_t"),
        (2.3 * np.arange(1, 7), 3, "in phase"),
    ],
)
def test_implausible_protocols_are_refused(te_ms, field_t, cause):
    with pytest.raises(recon.InputError, match=cause):
        recon.water_fat(kspace_of(dixon_phantom(SIX)[0]), te_ms=te_ms, field_strength_t=field_t, fat_spectrum="single")


@pytest.mark.parametrize("voxel_mm", [3.2, 4, 4.8])
@pytest.mark.parametrize("miss", [-0.35, 0.35])
def test_the_centre_frequency_decides_a_pair_whose_fat_misses_the_spectrum(random, voxel_mm, miss):
    te_ms = 2.38, 4.76
    echoes, fraction, _, flat = dixon_phantom(te_ms, field_t=1.5, field_hz=40)
    echoes[0] *= np.exp(1j * miss * fraction / 100)
    echoes *= np.exp(0.4j * random.normal(size=fraction.shape))  # as combining coils can leave it
    result = recon.water_fat(
        kspace_of(echoes), te_ms=te_ms, field_strength_t=1.5, voxel_mm=[voxel_mm] * 2, withhold=False
    )
    assert np.mean(abs(result.fat_fraction - fraction)[flat] > 45) < 0.01


@pytest.mark.parametrize(
    ("te_ms", "cause"), [((1.55, 3.82), "fat may be lost"), ((7.9, 11), "so late"), ((1.8, 4), "")]
)
def test_pairs_that_cannot_be_trusted_are_doubted(te_ms, cause):
    warnings = separate(dixon_phantom(te_ms, field_t=1.5, field_hz=40)[0], te_ms, 1.5)[1]
    assert cause in warnings and "biases the fat fraction" in warnings
    assert ("Check these" in warnings) == bool(cause)


@pytest.mark.parametrize("sign", [1, -1])
def test_fat_that_misses_the_spectrum_raises_a_doubt_only_under_the_wrong_sign(random, sign):
    echoes, fraction, *_ = dixon_phantom(SIX, field_hz=60)
    echoes = echoes * (1 + fraction / 100 * gaussian(random, (6, 1, 1), 0.25))
    warnings = separate(echoes, SIX, precession=sign)[1]
    assert ("Check these" in warnings, "precession=1" in warnings) == (sign < 0, sign < 0)


def test_water_at_three_uneven_echoes_has_no_holes_swaps_or_odd_even_phase():
    te_ms, body = np.array([4, 9, 15]), blobs((64, 60))
    echoes = with_phase(body) * np.exp(1j * np.array([0, 0.03, 0]))[:, None, None]
    result, warnings = separate(echoes, te_ms, 2.89, noise=0.02)
    assert "Odd and even" not in warnings
    assert np.quantile(abs(result.water / (body + 1e-9) - 1)[body > 0.5], 0.99) < 0.35


@pytest.mark.parametrize("gain", [1, 0])
def test_what_the_model_misses_is_restored_further(monkeypatch, random, gain):
    echoes = dixon_phantom(SIX)[0] * (
        1 + gain * ndimage.gaussian_filter(gaussian(random, (6, 64, 60), 0.5), (0, 0.7, 0.7))
    )
    kspace, physics = kspace_of(echoes, count=8, noise=0.012), {"te_ms": SIX, "field_strength_t": 3}
    whole = recon.water_fat(kspace, **physics).fat_fraction

    def error():
        lines = every(3, 64, 16)[:, None]
        return np.sqrt(
            np.mean((recon.water_fat(kspace, lines, **physics).fat_fraction - whole)[abs(echoes[0]) > 0.3] ** 2)
        )

    following = error()
    monkeypatch.setattr("recon.solver.MOST_STEPS_FOR_MISFIT", 3)  # what this noise alone would get
    assert following < (0.95 if gain else 1.05) * error()
