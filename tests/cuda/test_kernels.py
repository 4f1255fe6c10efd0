"""Each CUDA kernel against its CPU twin, on odd and thin shapes."""

import numpy as np
import pytest

from recon import DivergenceFreePrior, PhaseModel, TemporalPrior, WaveletPrior
from recon.backends import backend_of, to_host
from recon.backends.cpu import backend as cpu
from recon.backends.cuda import backend as cuda
from recon.encodings.base import Encoding
from recon.encodings.taps import between_cells, finer_grid, in_planes
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.models.species import SpeciesModel
from recon.priors.patches import PatchPrior
from recon.smoothness.labelling import Smoothness, choose_smoothly
from tests.support.arrays import gaussian, relative_error
from tests.support.host_kernels import signatures

GRIDS = [(1, 9, 13), (17, 1, 8), (3, 11, 1), (9, 10, 19)]


def assert_twins(gpu, compute, *arrays, tolerance=2e-5):
    wanted = compute(*(array.copy() for array in arrays))
    got = compute(*(gpu.xp.asarray(array) for array in arrays))
    assert relative_error(to_host(got), wanted) < tolerance


def test_every_cpu_kernel_has_a_twin():
    coil_kernels = {"spread_coils", "apply_mask", "gather_coils", "gather_samples"}
    passes, levels = {"analyse", "shrink", "synthesise", "shrink_pencils"}, {"analyse_level", "synthesise_level"}
    levels |= {"transform_pencils", "shrink_rows"}
    assert set(signatures(cuda.SOURCE.read_text())) == set(cpu.KERNELS) - passes | levels | coil_kernels


@pytest.mark.parametrize(
    ("padded", "stacked"), [((14, 1, 20), False), ((14, 3, 20), False), ((14, 3, 20), True), ((14, 6, 20), False)]
)
def test_padded_data_step(gpu, random, padded, stacked):
    grid, kernel = (7, 3, 9), random.random((2, 1, *padded), "f4")

    def descend(maps, adjoint, images):
        Encoding(maps, np.ones((2, 1, *grid)), adjoint, 0.0, stacked=stacked, kernel=kernel).descend(images)
        return images

    assert_twins(gpu, descend, gaussian(random, (2, 3, *grid)), *gaussian(random, (2, 2, 2, 1, *grid)))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("sets", "whole_lines", "scratch"), [(1, True, 1 << 28), (2, False, 1)])
def test_data_step(gpu, random, monkeypatch, grid, sets, whole_lines, scratch):
    monkeypatch.setattr("recon.backends.cuda.data_step.SCRATCH_BYTES", scratch)
    mask = random.random((2, 3, 1 if whole_lines else grid[0], *grid[1:])) < 0.5

    def descend(maps, adjoint, images):
        Encoding(maps, mask, adjoint, 0.0).descend(images)
        return images

    assert_twins(gpu, descend, gaussian(random, (sets, 3, *grid)), *gaussian(random, (2, 2, sets, 3, *grid)))


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("wavelet", "firmness"), [("db2", 1), ("db6", 0)])
def test_wavelets_in_space_and_time(gpu, random, grid, wavelet, firmness):
    def shrink(values):
        return TemporalPrior(WaveletPrior(wavelet, firmness=firmness))(0.5, values)

    components = np.arange(1, 4, dtype="f4")[:, None, None, None]  # distinct, so that they are well defined
    assert_twins(gpu, shrink, components * random.standard_normal((2, 3, *grid), "f4"), tolerance=1e-4)


@pytest.mark.parametrize("grid", [(1, 9, 13), (17, 1, 8), (3, 11, 9), (9, 10, 19)])
@pytest.mark.parametrize("axes", [(-3, -2, -1), (-3, -1)])
def test_patches(gpu, random, grid, axes):
    def shrink(images):
        PatchPrior(images + 1, axes, seed=7).shrink(0.6, images)
        return images

    assert_twins(gpu, shrink, gaussian(random, (2, 2, *grid)))


@pytest.mark.parametrize("grid", [(8, 9, 13), (17, 8, 10)])
def test_divergence_free_wavelets(gpu, random, grid):
    field = random.standard_normal((3, 2, *grid), "f4")
    assert_twins(gpu, lambda values: DivergenceFreePrior((1, 1.5, 2), free_weight=0.3, firmness=1)(1.2, values), field)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("unknowns", [3, 9])
def test_phase_model(gpu, random, grid, unknowns):
    matrix = random.normal(size=(12, unknowns))

    def follow(images, values, offsets):
        model = PhaseModel(values[:1], values[1:], matrix, [], offsets=offsets)
        model.follow(images)
        model.render(images)
        return images

    real = [random.standard_normal(shape, "f4") for shape in ((1 + unknowns, 2, 2, *grid), (12, *grid))]
    assert_twins(gpu, follow, gaussian(random, (12, 2, 2, *grid)), *real)


@pytest.mark.parametrize("grid", GRIDS)
def test_species_model(gpu, random, grid):
    echoes = plan_echoes(np.array([1.2, 2.1, 3.3, 4.0, 5.2]), 3.0, WaterFatOptions())

    def follow(images, start, offsets):
        model = SpeciesModel(images, start[0], 0.1 * start[1], echoes, offsets)
        model.follow(images)
        model.render(images)
        return images

    real = [random.random(shape, "f4") for shape in ((2, 2, 1, *grid), (5, *grid))]
    assert_twins(gpu, follow, gaussian(random, (5, 2, 1, *grid)), *real, tolerance=2e-4)


@pytest.mark.parametrize("grid", GRIDS)
def test_labelling(gpu, random, grid):
    def choose(values, costs, angles, weights):
        return choose_smoothly(values, costs, weights, Smoothness([1, 2, 1], 1.5, 0.3, angles, 0.7, [0.5, 0, 1]), 2)

    assert_twins(gpu, choose, *random.random((3, *grid, 3), "f4"), random.random(grid, "f4"))


def test_a_grid_too_small_for_its_work_strides_over_it(gpu, random, monkeypatch):
    monkeypatch.setattr(cuda, "MOST_BLOCKS", 2)
    phase, (old, new) = 9 * random.standard_normal(1999, "f4"), gaussian(random, (2, 1999))
    moved, ahead = gpu.xp.asarray(phase), gpu.xp.asarray(old)
    gpu.run("rewrap", 1999, moved, 1.0)
    gpu.run("extrapolate", 1999, ahead, gpu.xp.asarray(new), 0.5)
    np.testing.assert_allclose(to_host(moved), np.angle(np.exp(1j * (phase - 1))) + 1, atol=1e-4)
    np.testing.assert_allclose(to_host(ahead), 1.5 * new - 0.5 * old, atol=1e-5)


@pytest.mark.parametrize(("axes", "scratch"), [((0, 2), 1 << 28), ((0, 1, 2), 1), ((1, 2), 1 << 28)])
def test_gridding(gpu, random, monkeypatch, axes, scratch):
    monkeypatch.setattr("recon.backends.cuda.data_step.SCRATCH_BYTES", scratch)
    grid, counts = (7, 2, 9), np.array([25, 0, 15])
    taps = [between_cells(random.uniform(-0.5, 0.5, 40), grid[a]) if a in axes else in_planes(40) for a in range(3)]
    planes = np.prod([n for axis, n in enumerate(grid) if axis not in axes], dtype=int)

    def combine(maps, samples):
        return backend_of(maps).combiner(maps, finer_grid(grid, axes)[0])(samples, taps, counts)

    assert_twins(gpu, combine, gaussian(random, (2, 9, *grid)), gaussian(random, (planes, 40, 9)))
