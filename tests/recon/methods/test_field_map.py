import numpy as np
import pytest

import recon
from tests.support.arrays import axes_of, every, relative_error
from tests.support.patients import core, echoes_of, patient, scanned, truth_of, with_doubts

SIZE = 128
SIX = tuple(2.46 * np.arange(1, 7))


def lean(te_ms):
    scan = patient("field_map", te_ms=te_ms, shape=(1, SIZE, SIZE), arms=False)
    truth = truth_of(scan)
    return scan, truth, core(truth["magnitude"] > 0.15, 1)


def rms(error, where):
    return np.sqrt(np.mean(error[where] ** 2))


def test_a_field_that_wraps_twice_at_twofold_undersampling():
    scan, truth, inside = lean((4.92, 7.38))
    assert np.ptp(truth["field_map"][inside]) > 2 / 2.46e-3 * 0.9
    kspace = scanned(scan, echoes_of(scan), truth["magnitude"][inside].mean() / 100)
    result, doubts = with_doubts(recon.field_map, kspace, every(2, SIZE, 24)[:, None], te_ms=scan.te_ms)
    assert rms(result.field_map - truth["field_map"], inside) < 2
    assert relative_error(result.magnitude[0][inside], truth["magnitude"][inside]) < 0.02
    assert result.phase.shape == (2, SIZE, SIZE)
    assert result.r2star is None
    assert not doubts


@pytest.mark.parametrize("shifted", [False, True])
def test_six_echoes_at_fourfold_beat_a_fit_to_separate_echoes(shifted):
    scan, truth, inside = lean(SIX)
    lines = np.array([np.roll(every(4, SIZE, 0), e * shifted) | every(SIZE, SIZE, 20) for e in range(6)])[..., None]
    kspace, times = scanned(scan, echoes_of(scan)), np.array(SIX) / 1e3
    joint = recon.field_map(kspace, lines, te_ms=SIX)
    separate = [recon.partial_fourier(*echo) for echo in zip(kspace, lines, strict=True)]
    # The fit is helped: the true field unwraps its phases.
    size = np.array([one.magnitude for one in separate])[:, inside]
    phase = np.array([one.phase for one in separate])[:, inside] - 2 * np.pi * np.outer(
        times, truth["field_map"][inside]
    )
    centred = times[:, None] - np.average(times[:, None] + 0 * size, axis=0, weights=size**2)
    field_error, rate = (
        (size**2 * centred * values).sum(axis=0) / (size**2 * centred**2).sum(axis=0)
        for values in (np.unwrap(phase, axis=0) / (2 * np.pi), -np.log(size))
    )
    assert rms(joint.field_map - truth["field_map"], inside) < 0.9 * field_error.std()
    assert rms(joint.r2star - truth["r2star"], inside) < 0.9 * np.sqrt(np.mean((rate - truth["r2star"][inside]) ** 2))


@pytest.mark.parametrize("offset_hz", [-700, 300])
def test_the_median_is_nearest_zero_and_the_sign_follows_the_precession(offset_hz):
    scan, truth, inside = lean((4.92, 7.38))
    echoes = echoes_of(scan) * np.exp(2e-3j * np.pi * offset_hz * np.array(scan.te_ms))[:, None, None]
    field = recon.field_map(scanned(scan, echoes.conj()), te_ms=scan.te_ms, precession=-1).field_map
    assert abs(np.median(field[inside])) < 0.5 / 2.46e-3
    periods = (field - truth["field_map"] - offset_hz)[inside] * 2.46e-3
    assert abs(periods - np.rint(periods.mean())).max() < 0.05


@pytest.mark.parametrize(("te_ms", "bipolar"), [((2.0, 3.5, 7.2, 12.1), False), (SIX[:4], True)])
def test_uneven_and_bipolar_echoes(te_ms, bipolar):
    scan, truth, inside = lean(te_ms)
    polarity = (-1.0) ** np.arange(4)[:, None, None]
    echoes = echoes_of(scan) * np.exp(1j * bipolar * polarity * (0.2 + 0.9 * axes_of((SIZE, SIZE))[1]))
    result = recon.field_map(scanned(scan, echoes), te_ms=te_ms, reversed_echoes=[False, bipolar] * 2)
    assert rms(result.field_map - truth["field_map"], inside) < 1
    assert np.median((result.r2star - truth["r2star"])[inside]) == pytest.approx(0, abs=1)
