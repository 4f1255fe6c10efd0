"""What volumes leave undone must not show in their images."""

import numpy as np
import pytest

import recon
from phasecycle.simulate.phantoms import coil_maps
from recon.arrays import measure
from recon.backends import centred_fft, get_backend
from recon.coils.calibration import calibrate
from recon.encodings.cartesian.samples import crop_image
from recon.problem import Problem
from recon.smoothness.unwrapping import unwrap, wrap
from tests.support import shots
from tests.support.arrays import axes_of, decibels, gaussian, relative_error, scattered, transform, with_phase

STACK = 40, 24, 24


def ball(shape, radii):
    return np.clip(6 * (1 - np.sqrt(sum((axis / r) ** 2 for axis, r in zip(axes_of(shape), radii, strict=True)))), 0, 1)


def stack_of_stars(coils, first_partition=0):
    """By exact sums."""
    truth, paths = ball(STACK, (0.8, 0.8, 0.7)), shots.spokes(30, STACK[1:])
    planes = centred_fft((with_phase(truth) * coil_maps(STACK, coils)).astype("c8"), [1])
    waves = np.exp(-1j * np.pi * np.tensordot(paths, np.broadcast_arrays(*axes_of(STACK[1:])), 1)).astype("c8") / 24
    kspace = np.tensordot(planes, waves, ((2, 3), (2, 3)))[:, first_partition:].reshape(coils, -1, paths.shape[1])
    kspace += gaussian(np.random.default_rng(0), kspace.shape, 0.003)
    return truth, kspace, shots.stacked(paths, STACK[0]).reshape(-1, 48, 3)[30 * first_partition :]


@pytest.mark.parametrize(("full", "first", "length"), [(32, 8, 16), (33, 9, 15), (32, 29, 11), (31, 0, 12)])
def test_narrowing_equals_centred_transforms(full, first, length):
    data, planes = gaussian(np.random.default_rng(0), (3, full), 1).astype("c8"), (first + np.arange(length)) % full
    profiles = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(data, -1), norm="ortho"), -1)[:, planes]
    assert relative_error(crop_image(data, planes), transform(profiles, 1)) < 1e-5


@pytest.mark.parametrize("first_partition", [0, 8])
def test_a_stack_is_solved_in_slabs_when_memory_is_short(monkeypatch, first_partition):
    counts, solve = [], Problem.solve
    monkeypatch.setattr(Problem, "solve", lambda self, *more: counts.append(len(self.cuts) - 1) or solve(self, *more))
    truth, kspace, coord = stack_of_stars(4, first_partition)
    whole, cut = (recon.partial_fourier(kspace, coord=coord, shape=STACK, working_memory_gib=gib) for gib in (3, 0.002))
    assert counts[0] == 1 < counts[1]
    assert decibels(cut.magnitude, truth) > decibels(whole.magnitude, truth) - 1.5 > 36
    assert cut.misfit == pytest.approx(whole.misfit, rel=0.25)


def test_a_stacks_coils_are_compressed_plane_by_plane():
    truth, kspace, coord = stack_of_stars(16)
    measurement = measure(kspace, None, None, (), coord, STACK).measurement
    calibration, positions = (
        calibrate(measurement, recon.Options(), get_backend("cpu")),
        [np.arange(n) for n in measurement.kspace.grid],
    )
    encoding = calibration.encode(measurement.kspace, positions, 1.0, recon.backends.get_backend("cpu"))
    assert encoding.maps.shape[1] == 8 < len(calibration.mixing)
    few, all_ = (recon.partial_fourier(kspace, coord=coord, shape=STACK, virtual_coils=n) for n in (None, 16))
    assert decibels(few.magnitude, truth) > decibels(all_.magnitude, truth) - 0.5


@pytest.mark.parametrize(("size", "strength"), [(0, 0), (1, 0.2), (12, 0.03)], ids=["nothing", "a speck", "a haze"])
def test_only_planes_of_pure_noise_are_skipped(monkeypatch, size, strength):
    monkeypatch.setattr("recon.encodings.air.FEWEST_VALUES", 0)
    truth = ball(shape := (24, 24, 64), (0.8, 0.8, 0.4))
    truth[8 : 8 + size, 8 : 8 + size, 4] = strength
    kspace = transform(with_phase(truth) * coil_maps(shape, 4), 3)
    kspace = (kspace + gaussian(np.random.default_rng(0), kspace.shape, 0.01)) * scattered(shape[:2], 0.4, 8)[..., None]
    skipped, kept = (recon.partial_fourier(kspace, skip_air=on).magnitude for on in (True, False))
    assert kept[..., -8:].all() and not skipped[..., -8:].any()
    assert skipped[..., 4].any() == bool(size)
    assert decibels(skipped, truth) > decibels(kept, truth) - 0.1


def test_a_thinned_grid_unwraps_up_to_the_edge_of_the_tissue():
    z, y, x = axes_of(shape := (33, 40, 45))
    inside, truth = ball(shape, (0.8, 0.8, 0.8)) > 0, 9 * x + 7 * y * y + 4 * z
    phase = np.where(inside, wrap(truth), np.random.default_rng(0).uniform(-3, 3, shape)).astype("f4")
    assert np.ptp((unwrap(phase, (inside + 1e-4).astype("f4"), [2, 2, 2]) - truth)[inside]) < 1e-3
