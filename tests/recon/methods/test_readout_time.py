"""Every sample at its own time, by exact sums over the voxels."""

import numpy as np
import pytest
from scipy import ndimage

import recon
from recon.findings import collect_findings
from tests.support.arrays import FAT_PPM, FAT_SHARES, axes_of, coils, decibels, gaussian, with_phase
from tests.support.shots import arms, spokes

PLANE = 40, 40
Y, X = axes_of(PLANE)
BODY = np.hypot(X, Y) < 0.8
IS_FAT = BODY & ((np.hypot(X, Y) > 0.6) | (abs(X - 0.1) < 0.12) & (abs(Y) < 0.3))
WATER, FAT = (ndimage.gaussian_filter(part, 0.6) for part in (0.8 * (BODY & ~IS_FAT), 1.0 * IS_FAT))
FIELD_HZ = 90 * X + 60 * Y * Y
LINES = np.stack([Y, X], axis=-1) * 20
TE_MS = 1.4 + 1.7 * np.arange(4)


def timed(coord, te_ms, lags_ms, fat=FAT):
    """(coil, shot, sample)"""
    waves = np.exp(-1j * np.pi * (np.multiply.outer(coord[..., 0], Y) + np.multiply.outer(coord[..., 1], X))).astype(
        "c8"
    )
    t = (te_ms + lags_ms)[:, None, None] / 1e3
    spectrum = np.exp(2j * np.pi * t[..., None] * FAT_PPM * 42.577478 * 3) @ FAT_SHARES
    images = with_phase(WATER + fat * spectrum, 0.3) * np.exp(t * (2j * np.pi * FIELD_HZ - 30))
    sums = np.tensordot(coils(PLANE).astype("c8"), waves * images.astype("c8"), ((1, 2), (2, 3))) / 40
    return sums + gaussian(np.random.default_rng(round(100 * te_ms)), sums.shape, 0.003)


def on_lines(dwell_us, backwards=(0, 0, 0, 0)):
    lags_ms = (np.arange(40) - 20) * dwell_us / 1e3
    return np.array([timed(LINES, te, lags_ms * (-1) ** back) for te, back in zip(TE_MS, backwards, strict=True)])


def separate(kspace, te_ms=TE_MS, **options):
    """The RMS error of the fat fraction, and all that was said."""
    with collect_findings() as findings:
        result = recon.water_fat(kspace, te_ms=te_ms, field_strength_t=3, voxel_mm=(5, 5), withhold=False, **options)
    error = (result.fat_fraction - 100 * FAT / (WATER + FAT + 1e-9))[WATER + FAT > 0.6]
    return np.sqrt(np.mean(error**2)), " ".join(map(str, findings))


@pytest.mark.parametrize("backwards", [(0, 0, 0, 0), (0, 1, 0, 1)])
def test_fat_on_lines_comes_back_to_its_place(backwards):
    kspace, options = on_lines(50, backwards), {"reversed_echoes": np.array(backwards, bool).tolist()}
    (error, said), (plain, unsaid) = separate(kspace, dwell_us=50, **options), separate(kspace, **options)
    assert error < 2 < plain / 3
    assert said.endswith("Note: fat's shift of 0.9 voxels during the readout is corrected")
    assert "Check these" not in said and "Odd and even" not in said and "the dwell time is unknown" in unsaid
    assert separate(kspace, dwell_us=50, readout_correction="off", **options)[0] == plain
    assert separate(kspace, dwell_us=50, working_memory_gib=0.0015, **options)[0] < 2  # in slabs


@pytest.mark.parametrize(
    ("true_us", "backwards", "claimed_us", "finding"),
    [
        (50, (0, 0, 0, 0), 25, "twice as long"),
        (50, (0, 1, 0, 1), 50, "read backwards"),
        (0, (0, 0, 0, 0), 50, "do not bear out"),
        (-50, (0, 0, 0, 0), 50, "do not bear out"),
    ],
)
def test_a_wrong_claim_is_named_and_does_no_harm(true_us, backwards, claimed_us, finding):
    kspace = on_lines(true_us, backwards)
    (error, said), (plain, _) = separate(kspace, dwell_us=claimed_us), separate(kspace)
    assert finding in said
    assert error == plain if "bear" in finding else error < 2


def test_auto_leaves_a_small_shift_alone_and_on_insists():
    kspace = on_lines(0)
    assert separate(kspace, dwell_us=10)[0] == separate(kspace)[0]
    assert "worse than off" in separate(kspace, dwell_us=50, readout_correction="on")[1]
    with pytest.raises(recon.InputError, match="set dwell_us"):
        separate(kspace, readout_correction="on")


@pytest.mark.slow
@pytest.mark.parametrize(("coord", "centre", "dwell_us"), [(spokes(50, PLANE), 40, 30), (arms(8, PLANE), 0, 8)])
def test_the_blur_of_spokes_and_spirals_is_removed(coord, centre, dwell_us):
    te_ms, lags_ms = 1.4 + 0.8 * np.arange(3), (np.arange(coord.shape[1]) - centre) * dwell_us / 1e3
    kspace, options = np.array([timed(coord, te, lags_ms) for te in te_ms]), {"coord": coord, "shape": PLANE}
    (error, said), (plain, _) = (separate(kspace, te_ms, dwell_us=claim, **options) for claim in (dwell_us, None))
    assert error < 3 < plain / 2
    assert "is corrected" in said and "Check these" not in said
    instant = np.array([timed(coord, te, 0 * lags_ms) for te in te_ms])
    error, said = separate(instant, te_ms, dwell_us=dwell_us, **options)
    assert "do not bear out" in said and error == separate(instant, te_ms, **options)[0]


def test_a_field_map_removes_its_own_blur():
    coord, te_ms = arms(8, PLANE), np.array([2.0, 4.0])
    kspace = np.array([timed(coord, te, np.arange(coord.shape[1]) * 0.025, fat=0) for te in te_ms])
    sharp, plain = (recon.field_map(kspace, coord=coord, shape=PLANE, te_ms=te_ms, dwell_us=us) for us in (25, None))
    assert decibels(sharp.magnitude[0], WATER) > decibels(plain.magnitude[0], WATER) + 6
    assert abs(sharp.field_map - FIELD_HZ)[WATER > 0.6].mean() < 1.5
