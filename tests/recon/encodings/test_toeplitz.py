"""The data term off the grid, against exact Fourier sums."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.arrays import measure
from recon.checks import judge_fit, measure_fit
from recon.encodings.base import stack_slices
from recon.encodings.noncartesian.delays import correct_delays
from recon.encodings.noncartesian.pattern import Pattern, fourier_plan
from recon.encodings.noncartesian.toeplitz import encode_noncartesian
from tests.support.arrays import blobs, coils, gaussian, relative_error, with_phase
from tests.support.findings import collect_warnings
from tests.support.shots import arms, fourier_sum, late, samples_of, spokes, stacked

side = st.integers(8, 15)


def inside(array):
    return np.ascontiguousarray(np.moveaxis(array, -1, -3), "c8")


def shots_of(samples, coord, shape):
    return measure(samples, None, None, (), coord, shape)[0].kspace


def encoding_of(shots, maps, noise=0.0):
    volumes = maps.reshape(1, len(maps), *(1, *maps.shape[1:])[-3:])
    return encode_noncartesian(shots, np.eye(len(maps), dtype="c8"), inside(volumes), noise)


def normal(encoding, images):
    stepped = images.copy()
    encoding.descend(stepped)
    return images + encoding.adjoint - stepped


def assert_exact(shape, coord, random):
    """<x, A^H W y> = <A x, W y> and <x, A^H W A z> = <A x, W A z>, for the weights and the step that were chosen."""
    maps, (first, second) = gaussian(random, (3, *shape), 0.6), gaussian(random, (2, *shape))
    samples = fourier_sum(maps * second, coord)
    shots = shots_of(samples, coord, shape)
    encoding, weights = encoding_of(shots, maps), np.zeros((len(shots.lines), coord.shape[-2]))
    for group in shots.groups.values():
        weights[group.rows] = group.pattern.weights.reshape(len(group.rows), -1)
    weights = weights.reshape(coord.shape[:-1]) * encoding.mask.mean() / shots.sampled_share
    x, z = (inside(image.reshape(1, 1, 1, *(1, *shape)[-3:])) for image in (first, second))
    assert relative_error(normal(encoding, z), encoding.adjoint) < 1e-3
    for image, probe in ((x, first), (z, second)):
        exact = np.vdot(fourier_sum(maps * probe, coord), weights * samples)
        assert np.vdot(image, encoding.adjoint) == pytest.approx(exact, abs=3e-4 * np.sum(weights * abs(samples) ** 2))
    return encoding


@settings(max_examples=20)
@given(st.lists(side, min_size=2, max_size=3), st.integers(0, 99))
def test_any_points_on_odd_and_even_grids(shape, seed):
    random = np.random.default_rng(seed)
    assert_exact(tuple(shape), (random.random((5, 40, len(shape))) - 0.5) * shape, random)


@pytest.mark.parametrize("partitions", [4, 5])
@pytest.mark.parametrize("form", ["aligned", "rotated", "partial"])
def test_a_stack_is_solved_by_planes_only_if_its_partitions_are_alike(random, partitions, form):
    shape = partitions, 11, 12
    paths = [spokes(7, shape[1:], 7 * z * (form == "rotated")) for z in range(partitions)]
    encoding = assert_exact(shape, stacked(paths, partitions)[form == "partial" :], random)
    assert encoding.kernel.shape[3] == (1 if form == "aligned" else partitions)


def test_slices_with_their_own_spokes_stay_independent(random):
    shape = 9, 10
    paths = [spokes(6, shape, 6 * z) for z in range(3)]
    parts = [encoding_of(shots_of(gaussian(random, (4, 6, 20)), path, shape), coils(shape)) for path in paths]
    images = gaussian(random, stack_slices(parts).adjoint.shape)
    alone = [normal(part, images[..., z : z + 1, :].copy()) for z, part in enumerate(parts)]
    assert relative_error(normal(stack_slices(parts), images), np.concatenate(alone, axis=-2)) < 1e-5


@pytest.mark.parametrize("coord", [spokes(20, (16, 16)), spokes(300, (16, 16)), arms(4, (16, 16))])
def test_the_step_is_stable_and_the_true_image_misses_by_the_noise(coord):
    image = with_phase(blobs((16, 16)))
    shots = shots_of(samples_of(image, coord, noise=0.05), coord, image.shape)
    encoding = encoding_of(shots, coils(image.shape))
    matrix = [normal(encoding, unit.reshape(encoding.adjoint.shape)).ravel() for unit in np.eye(256, dtype="c8")]
    assert 1 < np.linalg.eigvalsh(matrix)[-1] < 1.25
    misfit = judge_fit(measure_fit(encoding, inside(image[None, None, None, None])), 0.05 * shots.noise_gain, "")
    assert float(misfit.squeeze()) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("coord", "delays"),
    [
        (spokes(21, (40, 40)), (0.9, -1.4)),
        (spokes(40, (40, 40), step=np.pi / 40), (4.0, 5.0)),  # half a turn: no spoke has an opposite
        (spokes(150, (16, 16, 16)), (0.5, -0.7, 1.2)),
        (spokes(21, (40, 40)), (0, 0)),
    ],
)
def test_gradient_delays_are_found(coord, delays):
    shape = (coord.shape[1] // 2,) * coord.shape[2]
    samples = samples_of(with_phase(blobs(shape)), late(coord, delays), noise=0.01)
    with collect_warnings() as warnings:
        found = correct_delays(shots_of(samples, coord, shape))
    true = shots_of(samples, late(coord, delays).clip(-shape[0] / 2, shape[0] / 2), shape)
    assert abs(found.paths - true.paths)[:, 8:-8].max() * shape[0] < 0.03
    assert len(warnings) == any(delays)


def test_a_large_grid_stays_in_single_precision():
    """NumPy 1 widens an array that is divided by a whole number from 2 ** 16 on."""
    pattern = Pattern(spokes(3, (256, 256)).reshape(-1, 2) / 256, (256, 256))
    assert pattern.kernel.dtype == pattern.weights.dtype == "f4"


@pytest.mark.parametrize("size", [840, 1024, 4096])
def test_any_grid_can_be_planned(size):
    points = np.array([[0.25, 0.125]])
    wave = fourier_plan(points, (size, 8)).execute(np.ones(1, "c8"))
    x, y = np.ogrid[-size // 2 : size // 2, -4:4]
    assert abs(wave - np.exp(2j * np.pi * (0.25 * x + 0.125 * y))).max() < 5e-3
