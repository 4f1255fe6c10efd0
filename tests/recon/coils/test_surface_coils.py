"""Coil maps under surface loops, with anatomy that crosses the edge."""

import numpy as np
import pytest
from scipy import ndimage

import recon
from tests.support.arrays import axes_of, every, transform
from tests.support.findings import collect_warnings
from tests.support.patients import SIZE, cine_of, core, echoes_of, patient, scanned, separated, truth_of


def steepest_step(phase_factors, tissue):
    """Round a pole the phase turns once, so some step there is a quarter turn or more."""
    steps = (np.angle(phase_factors * np.roll(phase_factors, 1, axis).conj()) for axis in range(tissue.ndim))
    return max(abs(step)[core(tissue, 1)].max() for step in steps)


@pytest.mark.parametrize(("shape", "coils"), [((1, SIZE, SIZE), 4), ((1, SIZE, SIZE), 14), ((32, 40, 48), 8)])
def test_maps_have_no_poles(shape, coils):
    scan = patient(shape=shape, coils=coils)
    (maps,) = recon.espirit(transform(scan.image() * scan.coil_maps(), 3).squeeze())
    match = np.sum(maps.conj() * scan.coil_maps().squeeze(), axis=0)
    assert steepest_step(match, abs(scan.image().squeeze()) > 0.1) < 0.6


def test_organs_get_no_spots_and_the_air_no_ghosts():
    scan = patient(coils=12)
    truth = truth_of(scan)["magnitude"]
    got = recon.partial_fourier(scanned(scan, scan.image()[0], 0.005) * every(3, SIZE, 24)[:, None]).magnitude
    error = ndimage.uniform_filter(got - truth, 2)
    assert abs(error / (truth + 1e-9))[core(truth > 0.4)].max() < 0.08
    assert error[core(truth < 0.01)].max() < 0.03


def test_the_phase_image_keeps_the_objects_phase():
    scan, (y, x) = patient(), axes_of((SIZE, SIZE))
    bump = 1.5 * np.exp(-(x**2 + y**2) / 0.15)
    plain, bumped = (recon.partial_fourier(scanned(scan, scan.image()[0] * np.exp(1j * b))).phase for b in (0, bump))
    left = np.exp(1j * (bumped - plain - bump))[np.hypot(x, y) < 0.6]
    assert np.std(np.angle(left / left.mean())) < 0.1


def test_arms_cut_by_the_readout_are_no_fold_but_cut_by_the_phase_axis_are():
    scan = patient()
    kspace = scanned(scan, scan.image()[0])
    with collect_warnings() as warnings:
        assert len(recon.espirit(kspace)) == 1
        assert not warnings
        assert len(recon.espirit(kspace.swapaxes(1, 2))) == 2
    assert "second set of coil maps" in warnings[0]


def test_a_needless_second_set_adds_no_fat_and_no_blobs():
    scan = patient("water_fat", te_ms=(1.15, 2.3), coils=4)
    truth, kspace = truth_of(scan), scanned(scan, echoes_of(scan))
    one, two = (separated(scan, kspace, map_sets=sets, withhold=False)[0] for sets in (1, 2))
    tissue = truth["water"] + truth["fat"]
    clear = core(tissue > 0.3) & (abs(truth["fat_fraction"] - 50) > 20)
    assert abs(two.fat_fraction - one.fat_fraction)[clear].max() < 3
    assert ndimage.uniform_filter(two.in_phase, 3)[core(tissue < 0.01)].max() < 0.04


@pytest.mark.parametrize("sets", [None, 2])
def test_a_known_velocity_comes_back(sets):
    scan = patient("flow", frames=5, coils=4)
    truth = truth_of(scan)
    got = recon.flow(scanned(scan, cine_of(scan)) * every(2, SIZE, 24)[:, None], venc_cm_s=150, map_sets=sets)
    fast = abs(truth["velocity_slice"]) > 60
    assert np.mean(got.velocity_slice[fast] / truth["velocity_slice"][fast]) == pytest.approx(1, abs=0.02)
