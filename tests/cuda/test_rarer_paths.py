"""Paths that the usual examples do not take. Each names a function, and the test sees that the GPU's run calls it."""

from pkgutil import resolve_name
from types import SimpleNamespace

import numpy as np
import pytest

import recon
from recon.backends import to_host
from recon.models.complex_images import ComplexModel
from recon.smoothness.unwrapping import unwrap
from tests.support import arrays
from tests.support.arrays import relative_error
from tests.support.examples import RARER
from tests.support.streams import acquire, flag, plain, several_slices

TE_MS = 1.2, 2.15, 3.1, 4.05
SEPARATE = "</trajectory><parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"


def cine():
    magnitude, profile = (volume[1:2] for volume in arrays.pipe_phantom((2, 32, 32), (1, 0, 0)))
    phases = np.multiply.outer(np.outer([0.2, 1, 0.5], [0, 2]), profile)
    return acquire((magnitude * np.exp(1j * phases))[:, :, None], arrays.every(2, 32))


def with_separate_reference():
    whole = acquire(arrays.with_phase(arrays.blobs((1, 48, 40))))
    reference = whole[12:36].changed(flags=flag("IS_PARALLEL_CALIBRATION"))
    return (reference + whole[::2]).edited("</trajectory>", SEPARATE)


def echoes():
    return acquire(arrays.dixon_phantom(TE_MS, (40, 36))[0][:, None], arrays.every(2, 40), te_ms=TE_MS)


STREAMS = {
    "a stack of water/fat slices": (lambda: several_slices(2, echoes()), "water", "recon.problem:stack_slices"),
    "a stack of flow slices": (
        lambda: several_slices(2, cine()).with_parameters(VENC_0=100),
        "angiogram",
        "recon.problem:stack_slices",
    ),
    "Maxwell terms": (
        lambda: cine().with_parameters(VENC_0=100, **{f"MaxwellCoefficient_{i}": 30 for i in range(4)}),
        "angiogram",
        "recon.methods.flow.method:move",
    ),
    "a separate reference": (with_separate_reference, "magnitude", "recon.coils.calibration:estimate_noise"),
}


@pytest.fixture
def watch(monkeypatch):
    """Gives the results of a function's calls."""

    def watched(name):
        function, results = resolve_name(name), []
        monkeypatch.setattr(name.replace(":", "."), lambda *a, **k: results.append(function(*a, **k)) or results[-1])
        return results

    return watched


@pytest.mark.slow
@pytest.mark.parametrize("name", RARER)
def test_arrays(gpu, watch, name):
    example, function = RARER[name]
    reconstruct, kspace, role = example()
    wanted = getattr(reconstruct(kspace, device="cpu"), role)
    results = watch(function)
    assert relative_error(getattr(reconstruct(kspace, device="cuda"), role), wanted) < 0.01
    assert results


@pytest.mark.slow
@pytest.mark.parametrize("name", STREAMS)
def test_streams(gpu, watch, name):
    make, role, function = STREAMS[name]
    wanted = make().reconstruct(max_iterations=10).volume(role)
    results = watch(function)
    assert relative_error(make().reconstruct(device="cuda", max_iterations=10).volume(role), wanted) < 0.02
    assert results


def test_air_is_skipped(gpu, watch, monkeypatch):
    monkeypatch.setattr("recon.encodings.air.FEWEST_VALUES", 0)
    scan = plain(np.pad(arrays.blobs((1, 48, 24)), [(0, 0), (0, 0), (16, 16)]))
    wanted = scan.reconstruct().volume()
    planes = watch("recon.encodings.air:_occupied_planes")
    assert relative_error(scan.reconstruct(device="cuda").volume(), wanted) < 0.015
    assert planes[0].stop - planes[0].start < 40


def test_a_large_volume_is_unwrapped_on_a_thinned_grid(gpu):
    x, z, y = arrays.axes_of((40, 9, 36))
    phase = (6 * x + 3 * y * y + z).astype("f4")
    wrapped, weights = map(gpu.xp.asarray, (np.angle(np.exp(1j * phase)), np.ones_like(phase)))
    assert np.ptp(to_host(unwrap(wrapped, weights, [2, 1, 2])) - phase) < 1e-4


def test_an_operator_of_the_users_own_runs_on_its_samples_device(gpu, random):
    """It stands for a SigPy Linop, whose own GPU code needs the real CuPy."""
    image = arrays.gaussian(random, (8, 1, 8))
    weights = gpu.xp.asarray(random.uniform(0.7, 1, image.shape).astype("f4"))
    operator = SimpleNamespace(ishape=image.shape, oshape=image.shape, H=weights.__mul__, N=(weights**2).__mul__)
    model = ComplexModel(gpu.xp.zeros((1, 1, 1, *image.shape), "c8"))
    solution = recon.solve(operator, model, samples=weights * gpu.xp.asarray(image), iterations=60)
    assert relative_error(to_host(solution.images), image) < 1e-3
