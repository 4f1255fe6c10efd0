"""Compare a GPU with the CPU, a kernel or library call at a time.

Whole reconstructions cannot do this. They amplify rounding, so a healthy GPU differs, and they can hide a fault in a
kernel that small scans hardly need.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from recon.backends import Array, Backend, get_backend, to_host
from recon.encodings.base import Encoding
from recon.encodings.taps import between_cells, finer_grid, in_planes
from recon.generics import Value
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.models.phase import PhaseModel
from recon.models.species import SpeciesModel
from recon.priors.divergence_free import DivergenceFreePrior
from recon.priors.patches import PatchPrior
from recon.priors.wavelet import WaveletPrior
from recon.smoothness.labelling import Smoothness, choose_smoothly

AGREEMENT = 1e-3  # a hundred times the rounding, and far below what a wrong or missing step changes
GRID = 9, 10, 13  # odd, even and prime, and no multiple of a vector


class _Inputs:
    """The same random arrays for any back end. They are made on the host: CuPy compiles each of its own operations."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.random = np.random.default_rng(0)
        self.placed = backend.xp.asarray

    def real(self, *leading: int) -> np.ndarray:
        return self.random.random((*leading, *GRID), "f4")

    def complex(self, *leading: int) -> np.ndarray:
        return np.asarray(self.real(*leading) - 0.5 + 1j * (self.real(*leading) - 0.5))

    def moved(self, thing: Value, *arrays: str) -> Value:
        """A model or prior that was set up on the host."""
        vars(thing).update({name: self.placed(getattr(thing, name)) for name in arrays}, backend=self.backend)
        return thing


def _data_step(make: _Inputs) -> Array:
    images = make.placed(make.complex(2, 2, 1))
    mask = make.random.random((2, 1, *GRID)) < 0.5
    Encoding(make.complex(2, 3), mask, make.complex(2, 2, 1), 0.0).to(make.backend).descend(images)
    return images


def _padded_data_step(make: _Inputs) -> Array:
    images = make.placed(make.complex(1, 1, 1))
    kernel = make.random.random((1, 1, 2 * GRID[0], 1, 2 * GRID[2]), "f4")
    encoding = Encoding(make.complex(1, 3), np.ones((1, 1, *GRID)), make.complex(1, 1, 1), 0.0, kernel=kernel)
    encoding.to(make.backend).descend(images)
    return images


def _gridding(make: _Inputs) -> Array:
    cells, _ = finer_grid(GRID, (0, 2))
    x, y = (between_cells(make.random.random(50) - 0.5, GRID[axis]) for axis in (0, 2))
    samples = make.placed(make.complex(2).ravel()[: GRID[1] * 50 * 3].reshape(GRID[1], 50, 3))
    combine = make.backend.combiner(make.placed(make.complex(2, 3)), cells)
    return combine(samples, [x, in_planes(50), y], np.array([30, 20]))


def _momentum(make: _Inputs) -> Array:
    previous = make.placed(make.complex())
    current = make.placed(make.complex())
    make.backend.run("extrapolate", previous.size, previous, current, 0.5)
    return previous


def _phase_cycling(make: _Inputs) -> Array:
    phase = make.placed(9 * make.real())
    make.backend.run("rewrap", phase.size, phase, 1.0)
    return phase


def _phase_model(make: _Inputs) -> Array:
    images, magnitudes, phases = map(make.placed, (make.complex(3, 1, 1), make.real(1, 1, 1), make.real(2, 1, 1)))
    model = PhaseModel(magnitudes, phases, np.array([[1, 0], [1, 1], [1, -1]]), [])
    model.follow(images)
    model.render(images)
    return images


def _species_model(make: _Inputs) -> Array:
    images = make.complex(4, 1, 1)
    echoes = plan_echoes(np.array([1.2, 2.1, 3.3, 4.0]), 3.0, WaterFatOptions())
    model = SpeciesModel(images, make.real(1, 1), 0.1 * make.real(1, 1), echoes, make.real(4))
    make.moved(model, "offsets", "table", "unknowns", "damping").follow(images := make.placed(images))
    model.render(images)
    return images


def _wavelets(make: _Inputs) -> Array:
    return WaveletPrior("db3", 2, firmness=0.5)(0.3, make.placed(make.real(2) - 0.5))


def _divergence_free_wavelets(make: _Inputs) -> Array:
    return DivergenceFreePrior((1, 1.5, 2), free_weight=0.3)(0.3, make.placed(make.real(3) - 0.5))


def _patches(make: _Inputs) -> Array:
    images = make.complex(2)
    make.moved(PatchPrior(images + 1, (-3, -2, -1), seed=1), "carrier").shrink(0.3, images := make.placed(images))
    return images


def _labelling(make: _Inputs) -> Array:
    """The choices are the smooth ones, which the costs alone would not find, by a margin that rounding cannot tip."""
    values = np.stack([0.01 * make.real(), 1 + 3 * make.real()], axis=-1)
    costs = np.stack([0.01 * make.real(), 0.01 * make.real()], axis=-1)
    values, costs, weights = map(make.placed, (values, costs, 1 + make.real()))
    return 1.0 - to_host(choose_smoothly(values, costs, weights, Smoothness([1, 1, 1]), 3))


def _linear_algebra(make: _Inputs) -> Array:
    """Eigenvectors are free in phase, so what they rebuild is compared."""
    rows = make.complex()
    products = make.placed(rows) @ make.placed(np.ascontiguousarray(rows.conj().swapaxes(1, 2)))
    values, vectors = map(to_host, make.backend.xp.linalg.eigh(products))
    return (vectors * values[:, None] ** 2) @ vectors.conj().swapaxes(1, 2)


def _inverses(make: _Inputs) -> Array:
    rows = make.real()
    return make.backend.invert_positive(make.placed(rows @ rows.swapaxes(1, 2) + np.eye(GRID[1], dtype="f4")))


PROBES = (
    _data_step,
    _padded_data_step,
    _gridding,
    _momentum,
    _phase_cycling,
    _phase_model,
    _species_model,
    _wavelets,
    _divergence_free_wavelets,
    _patches,
    _labelling,
    _linear_algebra,
    _inverses,
)


def load_kernels() -> None:
    """Those of the CPU. Each takes a while at its first call."""
    for probe in PROBES:
        probe(_Inputs(get_backend("cpu")))


def differences(backend: Backend) -> Iterator[tuple[str, float]]:
    """Each probe's relative difference from the CPU; NaN if the GPU gave none."""
    for probe in PROBES:
        got = to_host(probe(_Inputs(backend)))
        wanted = probe(_Inputs(get_backend("cpu")))
        yield probe.__name__.replace("_", " ").strip(), float(np.linalg.norm(got - wanted) / np.linalg.norm(wanted))


@cache
def faults_of(backend: Backend) -> list[str]:
    """The probes that a GPU fails. It is tested once, so that no scan has to trust an untested one."""
    found = [] if backend.name == "cpu" else backend.execute(lambda: list(differences(backend)))
    return [f"{name} {difference:.1e}" for name, difference in found if not difference < AGREEMENT]
