"""The array-level functions with `coord`."""

import numpy as np
import pytest
import sigpy.mri

import recon
from phasecycle.simulate.phantoms import coil_maps
from recon.encodings.noncartesian.pattern import fourier_plan
from tests.support.arrays import blobs, coils, contained, decibels, dixon_phantom, with_phase
from tests.support.shots import arms, fourier_sum, late, samples_of, spokes, stacked

PLANE = 45, 48
SCANS = {
    "radial": (blobs(PLANE), spokes(26, PLANE)),
    "spiral": (blobs(PLANE), arms(8, PLANE)),
    "stack of stars": (blobs((6, 32, 32)), stacked(spokes(22, (32, 32)), 6)),
    "stack of spirals": (blobs((5, 32, 32)), stacked(arms(6, (32, 32)), 5)),
    "partial stack": (contained((16, 24, 24)), stacked(spokes(22, (24, 24)), 16)[4:]),
    "3D radial": (contained((20, 20, 20)), spokes(220, (20, 20, 20))),
}


@pytest.mark.parametrize("name", SCANS)
def test_each_trajectory_gives_the_object(name, caplog):
    truth, coord = SCANS[name]
    result = recon.partial_fourier(samples_of(with_phase(truth), coord), coord=coord, shape=truth.shape)
    assert decibels(result.magnitude, truth) > 36
    assert np.median(result.magnitude[truth > 0.5] / truth[truth > 0.5]) == pytest.approx(1, abs=0.03)
    assert "Check these" not in caplog.text


def test_sigpys_samples_need_no_shape_and_masked_ones_do_not_count():
    truth, coord = blobs((48, 40)), sigpy.mri.radial((40, 96, 2), (48, 40))
    samples = sigpy.nufft(with_phase(truth) * coils(truth.shape), coord).astype("c8")
    samples[:, 3] = np.nan
    result = recon.partial_fourier(samples, np.arange(40)[:, None] != 3, coord=coord)
    assert decibels(result.magnitude, truth) > 38


def test_a_bipolar_train_with_delays_separates_water_and_fat():
    te_ms, shape = 1.2 + 0.95 * np.arange(4), (48, 48)
    echoes, fraction, _, flat = dixon_phantom(te_ms, shape)
    coord = np.array([spokes(34, shape, 34 * echo)[:, :: (-1) ** echo] for echo in range(4)])
    kspace = np.array([samples_of(echo, late(path, (1.1, -0.5))) for echo, path in zip(echoes, coord, strict=True)])

    def error(**options):
        result = recon.water_fat(
            kspace, coord=coord, shape=shape, te_ms=te_ms, field_strength_t=3, withhold=False, **options
        )
        return np.sqrt(np.mean((result.fat_fraction - fraction)[flat] ** 2))

    assert error() < 2.5 < error(gradient_delay_correction=False) / 2


def test_a_field_map_from_spirals():
    te_ms, coord, field = np.array([2.4, 4.8, 7.2]), arms(8, PLANE), np.linspace(-80, 80, 48)
    kspace = samples_of(blobs(PLANE) * np.exp(2e-3j * np.pi * te_ms[:, None, None] * field), coord)
    result = recon.field_map(kspace, coord=coord, shape=PLANE, te_ms=te_ms)
    assert abs(result.field_map - field)[blobs(PLANE) > 0.5].max() < 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda coord: coord * np.nan, "NaN"),
        (lambda coord: coord * 1.2, "leaves the matrix"),
        (lambda coord: coord[:5], "broadcast"),
        (lambda coord: coord[..., :1], "last axis"),
        (lambda coord: None, "belongs with coord"),
    ],
)
def test_bad_coordinates_are_refused(change, cause):
    truth, coord = SCANS["radial"]
    with pytest.raises(recon.InputError, match=cause):
        recon.partial_fourier(samples_of(truth, coord), coord=change(coord), shape=PLANE)


def test_coordinates_in_cycles_per_voxel_and_too_few_spokes_are_refused():
    truth, coord = SCANS["radial"]
    with pytest.raises(recon.InputError, match="-N / 2 to N / 2"):
        recon.partial_fourier(samples_of(truth, coord), coord=coord / PLANE)
    with pytest.raises(recon.InputError, match="more spokes"):
        recon.partial_fourier(samples_of(truth, coord[:2]), coord=coord[:2], shape=PLANE)


@pytest.mark.parametrize("partitions", [2, 4, 6])
def test_a_thin_stack_under_coils_that_change_from_plane_to_plane(partitions):
    truth, coord = blobs((partitions, 32, 32)), stacked(spokes(24, (32, 32)), partitions)
    samples = fourier_sum(with_phase(truth) * coil_maps(truth.shape, 8), coord)
    assert decibels(recon.partial_fourier(samples, coord=coord, shape=truth.shape).magnitude, truth) > 36


@pytest.mark.parametrize("delay", [-1.3, -0.5, 0.45, 0.9])
def test_delays_of_spokes_without_oversampling(delay):
    truth, coord = blobs((48, 48)), spokes(75, (48, 48), step=2 * np.pi / 75)[:, ::2]
    samples = samples_of(with_phase(truth), late(coord, (delay, delay + 0.1)))
    assert decibels(recon.partial_fourier(samples, coord=coord, shape=truth.shape).magnitude, truth) > 36


@pytest.mark.parametrize(
    ("eddy", "jitter", "delay"), [(0, 0, 0), (0, 0, 1.5), (0.5, 0, 0), (0, 0.3, 0), (0.4, 0.1, 1.2)]
)
@pytest.mark.parametrize("name", ["radial", "stack of stars"])
def test_phase_errors_between_spokes_are_removed(random, caplog, name, eddy, jitter, delay):
    truth, coord = SCANS[name]
    direction = coord[..., -1, -1] / abs(coord[..., -1]).max()
    errors = np.exp(1j * (eddy * direction + jitter * random.normal(size=direction.shape)))
    samples = samples_of(with_phase(truth), late(coord, delay)) * errors[..., None]
    result = recon.partial_fourier(samples, coord=coord, shape=truth.shape)
    assert decibels(result.magnitude, truth) > 36
    assert ("phases differ" in caplog.text) == bool(eddy or jitter)


def test_a_grid_past_what_single_precision_resolves_to_the_usual_accuracy(random):
    points, image = random.uniform(-0.5, 0.5, (50, 2)), np.zeros((1024, 1024), "c8")
    image[900, 100] = 1
    wanted = np.exp(-2j * np.pi * points @ (900 - 512, 100 - 512))
    np.testing.assert_allclose(fourier_plan(points, image.shape).execute_adjoint(image), wanted, atol=5e-3)
