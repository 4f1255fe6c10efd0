import numpy as np
import pytest

from recon import PhaseModel
from recon.encodings.cartesian.data_term import encode
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.methods.flow.schemes import SCHEMES
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.models.species import SpeciesModel
from recon.reference import residual
from tests.support.arrays import gaussian, transform

GRID = (5, 2, 4)
TIMES = np.array([-1.0, 0.2, 1.1])
MODELS = {
    "partial Fourier": (np.ones((1, 1, 1)), np.ones((1, 1))),
    "water/fat": (np.array([[[1, 0, t], [0, 1, t]] for t in TIMES]), np.stack([TIMES**0, 0.8 * np.exp(2j * TIMES)], 1)),
    "flow": (np.column_stack([np.ones(4), SCHEMES["balanced"]])[:, None], np.ones((4, 1))),
}


def finite_differences(function, point, step=1e-5):
    """One column per entry of the point."""
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    return np.stack([(function(point + shift) - function(point - shift)) / (2 * step) for shift in shifts], axis=-1)


@pytest.mark.parametrize("name", MODELS)
def test_gradients_of_the_data_term(random, name):
    matrix, weights = MODELS[name]
    encodes, species, unknowns = matrix.shape
    m, p = (random.normal(size=(count, 1, 1, *GRID)) for count in (species, unknowns))
    maps, mask = gaussian(random, (1, 2, *GRID)), random.random((encodes, 1, 1, *GRID)) < 0.7
    data = gaussian(random, (encodes, 1, 2, *GRID)) * mask

    def cost(m, p):
        images = np.einsum("es,s...,es...->e...", weights, m, np.exp(1j * np.tensordot(matrix, p, 1)))
        return 0.5 * np.sum(abs(data - mask * transform(maps * images, 3)) ** 2)

    kspace = CartesianKSpace.from_dense(np.moveaxis(data, -3, -1), np.moveaxis(mask[:, 0], -3, -1))
    encoding = encode(kspace, np.eye(2, dtype="c8"), maps, 0.0)
    model = PhaseModel(m.astype("f4"), p.astype("f4"), matrix, [], weights=weights if species > 1 else None)
    images = np.empty(encoding.adjoint.shape, "c8")
    model.render(images)
    state = model.carriers(), residual(encoding, images)
    np.testing.assert_allclose(
        -model.magnitude_descent(*state).ravel(), finite_differences(lambda v: cost(v, p), m), atol=2e-4
    )
    np.testing.assert_allclose(
        -model.phase_descent(*state).ravel(), finite_differences(lambda v: cost(m, v), p), atol=2e-4
    )


def test_fused_phase_step_finds_the_unknowns(random):
    matrix = MODELS["flow"][0][:, 0]
    m, p, offsets = (
        1 + random.random((1, 1, 1, *GRID)),
        random.normal(size=(4, 1, 1, *GRID)),
        random.normal(size=(4, *GRID)),
    )
    images = (m * np.exp(1j * (np.tensordot(matrix, p, 1) + offsets[:, None, None]))).astype("c8")
    model = PhaseModel(np.ones(m.shape, "f4"), (p + 0.2).astype("f4"), matrix, [], offsets=offsets)
    for _ in range(12):
        model.follow(images)
    np.testing.assert_allclose(model.magnitudes, m, atol=1e-4)
    np.testing.assert_allclose(model.phases, p, atol=1e-4)


def test_species_step_is_gauss_newton_on_a_finite_difference_jacobian(random):
    echoes = plan_echoes(np.array([1.1, 2.0, 3.3, 4.1, 5.4]), 3.0, WaterFatOptions())
    offsets, start = random.normal(size=5), np.array([0.7, 0.4, 1.0, 0.2, -0.6, 0.15])

    def signal(u):
        water, fat, phase, fat_phase, field, decay = u
        carrier = np.exp(1j * (phase + offsets) + echoes.times * (1j * field - decay))
        return ((water + fat * echoes.fat * np.exp(1j * fat_phase)) * carrier).view(float)

    target = signal(start + 0.05 * random.normal(size=6))
    images = target.view(complex).astype("c8").reshape(5, 1, 1, 1, 1, 1)
    model = SpeciesModel(images, 0.0, 0.0, echoes, offsets.reshape(5, 1, 1, 1))
    model.unknowns.flat = start
    rendered = np.empty_like(images)
    model.render(rendered)
    np.testing.assert_allclose(rendered.ravel().view("f4"), signal(start), atol=1e-5)
    jacobian = finite_differences(signal, start)
    step = np.linalg.solve(jacobian.T @ jacobian + np.diag(model.damping), jacobian.T @ (target - signal(start)))
    model.follow(images)
    np.testing.assert_allclose(model.unknowns.ravel(), start + step, atol=1e-4)
