"""At the defaults, a number is right or it is withheld."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import recon
from recon.methods.water_fat.voxel_fit import VoxelFit
from recon.spikes import are_spikes, sharp_samples
from tests.support import arrays, shots
from tests.support.arrays import axes_of, dixon_phantom, kspace_of
from tests.support.findings import codes

SIX = 1.2 + 0.95 * np.arange(6)
Y, X = axes_of((64, 60))


def separated(echoes, te_ms=SIX, field_t=3, **options):
    return recon.water_fat(kspace_of(echoes, count=8), te_ms=te_ms, field_strength_t=field_t, **options)


def test_the_other_precession_gives_the_very_maps_of_typing_it():
    echoes = dixon_phantom(SIX)[0].conj()
    result = separated(echoes)
    assert result.options.precession == -1 and not result.doubts
    np.testing.assert_array_equal(result.fat_fraction, separated(echoes, precession=-1).fat_fraction)


def test_a_sign_that_fits_a_little_better_only_far_from_the_centre_frequency_is_not_adopted(monkeypatch):
    echoes = dixon_phantom(SIX[:3], field_hz=0)[0]
    misfits = VoxelFit.misfits
    monkeypatch.setattr(VoxelFit, "misfits", lambda fit: 0 * misfits(fit) + (1 if fit.echoes.sign == 1 else 0.75))
    assert not separated(echoes, SIX[:3], phase_error_correction=False).options.precession


def test_mirrored_echoes_in_an_array_are_turned_round():
    echoes, fraction, _, flat = dixon_phantom(SIX)
    kspace = kspace_of(echoes, count=8)
    kspace[1::2] = kspace[1::2, ..., ::-1]
    result = recon.water_fat(kspace, te_ms=SIX, field_strength_t=3)
    assert "mirrored_echoes" in codes(result) and abs(result.fat_fraction - fraction)[flat].mean() < 1


def test_unflagged_bipolar_echoes_leave_a_field_map_right():
    te_ms = 2.46 * np.arange(1, 5)
    errors = np.multiply.outer([1, -1, 1, -1], 0.3 * (0.4 + X))
    echoes = arrays.blobs(X.shape) * np.exp(1j * (np.multiply.outer(2e-3 * np.pi * te_ms, 40 * Y) + errors))
    result = recon.field_map(kspace_of(echoes), te_ms=te_ms)
    assert np.nanmedian(abs(result.field_map - 40 * Y)) < 0.5


@pytest.mark.parametrize(
    ("te_ms", "options", "code"),
    [
        ((1.15, 2.3), {}, "two_echo_bias"),
        ((4, 9, 15), {"field_t": 2.894}, "phase_sensitive_echoes"),
        (SIX[:3], {"reversed_echoes": [False, True, False]}, "three_bipolar_echoes"),
    ],
)
def test_a_protocol_that_cannot_give_a_fraction_gives_none_unless_asked(te_ms, options, code):
    echoes = dixon_phantom(te_ms, field_t=options.get("field_t", 3), field_hz=20)[0]
    result, forced = (separated(echoes, te_ms, withhold=withhold, **options) for withhold in (True, False))
    assert result.fat_fraction is None and np.isfinite(result.water).all()
    assert [one.withheld for one in result.findings if one.code == code] == [("fat_fraction",)]
    assert [one.level for one in forced.findings if one.code == code] == ["doubt"]
    assert np.isfinite(forced.fat_fraction).any()


def test_air_and_silicone_have_no_fraction_and_all_else_keeps_it():
    te_ms = 1.2 + 2.0 * np.arange(6)
    flat = np.hypot(X, Y) < 0.85
    echoes = flat * np.exp(-0.03 * te_ms)[:, None, None]
    distance = np.hypot(X + 0.1, Y + 0.2)
    implant = np.exp(-2j * np.pi * 4.6 * 0.042577 * 1.5 * te_ms - 0.03 * te_ms)[:, None, None]
    fraction = separated(np.where(distance < 0.22, 0.9 * implant, echoes), te_ms, 1.5, voxel_mm=(4, 4)).fat_fraction
    assert np.isnan(fraction[distance < 0.18]).all() and np.isnan(fraction[np.hypot(X, Y) > 0.95]).all()
    assert np.isfinite(fraction[flat & (distance > 0.33)]).all()


def test_tissue_that_has_folded_onto_other_tissue_is_masked():
    echoes, fraction, _, flat = dixon_phantom(SIX)
    coil_images = np.pad(
        arrays.transform(kspace_of(echoes, count=8), 2, inverse=True), [(0, 0), (0, 0), (28, 28), (0, 0)]
    )
    folded = coil_images.reshape(6, 8, 3, 40, 60).sum(axis=2)
    got = recon.water_fat(arrays.transform(folded, 2).astype("c8"), te_ms=SIX, field_strength_t=3).fat_fraction
    assert np.mean(abs(got - fraction[12:-12])[flat[12:-12]] > 15) < 0.02
    assert np.isfinite(got[12:-12][flat[24:-24]]).all()


@pytest.mark.parametrize("exponent", [2, 40], ids=["parabolic", "plug"])
def test_steady_flow_in_tubes_is_no_background(exponent):
    radii = [np.hypot(X - centre, Y) / 0.18 for centre in (-0.4, 0.4)]
    velocity = 50 * (np.clip(1 - radii[0] ** exponent, 0, 1) - np.clip(1 - radii[1] ** exponent, 0, 1))
    images = (np.minimum(*radii) < 1) * np.exp(1j * np.pi / 100 * np.stack([0 * velocity, velocity]))
    result = recon.flow(kspace_of(np.stack([images] * 6), noise=0.02), venc_cm_s=100)
    assert result.velocity_slice[:, radii[0] < 1].mean() == pytest.approx(velocity[radii[0] < 1].mean(), rel=0.02)


@pytest.mark.parametrize("field_hz", [0, 60])
def test_a_spiral_is_focused_from_its_own_image(field_hz):
    truth = arrays.blobs((48, 48), 0.5)
    coord = shots.arms(6, truth.shape)
    dwell_us = 6000 / coord.shape[1]
    kspace = shots.samples_of(truth + 0j, coord)
    blurred = kspace * np.exp(2e-6j * np.pi * field_hz * dwell_us * np.arange(coord.shape[1])).astype("c8")
    sharp, result = (
        recon.partial_fourier(one, coord=coord, shape=truth.shape, dwell_us=dwell)
        for one, dwell in ((kspace, None), (blurred, dwell_us))
    )
    assert arrays.relative_error(result.magnitude, sharp.magnitude) < 0.025
    assert ("field_blur_corrected" in codes(result)) == bool(field_hz)


def test_a_faint_speck_in_the_air_is_not_erased():
    z, y, x = axes_of((48, 96, 224))
    image = 1.0 * (np.sqrt((z / 0.8) ** 2 + (y / 0.8) ** 2 + (x / 0.3) ** 2) < 1)
    image[20:22, 40:42, 200:202] = 0.18
    kspace = kspace_of(image, 3, noise=0.05) * arrays.every(2, 96, 24)[:, None]
    magnitude = recon.partial_fourier(kspace, noise_covariance=0.05**2 * np.eye(4), max_iterations=8).magnitude
    assert magnitude[20:22, 40:42, 200:202].mean() > 0.09 and not magnitude[..., :40].any()


@given(st.integers(0, 63), st.sampled_from([*range(1, 27), *range(34, 59)]), st.floats(0.3, 100))
def test_any_spike_away_from_the_echo_is_found_alone(line, sample, size):
    sizes = abs(kspace_of(arrays.blobs((64, 60)))).sum(axis=0)
    sizes[line, sample] = max(size, 8 * sizes[line, max(sample - 6, 0) : sample + 7].max())
    rows, columns = sharp_samples(sizes).T
    is_spike = are_spikes(columns, sizes[rows, columns], [30])
    assert (rows[is_spike].tolist(), columns[is_spike].tolist()) == ([line], [sample])


def test_the_peaks_of_a_grid_are_no_spikes():
    kspace = kspace_of(1 + 0.5 * np.cos(20 * np.pi * X + 8 * np.pi * Y), count=1)
    assert len(sharp_samples(abs(kspace[0]))) >= 2 and "spikes_dropped" not in codes(recon.partial_fourier(kspace))
