"""Scans so hard that no method passes without its joint iteration, its phase cycling or the reference solver's steps.

Their phase wraps several times, and partial Fourier leaves a side of k-space that only a model of that phase can fill.
"""

import numpy as np
import pytest

import recon
from tests.support.arrays import (
    axes_of,
    blobs,
    dixon_phantom,
    every,
    kspace_of,
    pipe_phantom,
    relative_error,
    with_phase,
)

SHAPE = 64, 60
Y, X = axes_of(SHAPE)
ERROR, MISFIT = 0, 1  # what each scan returns


def lines(*leading):
    random = (np.random.default_rng(1).random((*leading, 64)) < 0.45) | every(99, 64, 12)
    return (random & (np.arange(64) >= 24))[..., None]


def partial_fourier(**options):
    body = blobs(SHAPE)
    result = recon.partial_fourier(kspace_of(with_phase(body, 3), count=6), lines(), **options)
    return relative_error(result.magnitude, body), result.misfit.max()


def water_fat(**options):
    te_ms = 1.2 + 0.95 * np.arange(4)
    echoes, fraction, *_ = dixon_phantom(te_ms, rate=0, field_hz=30)
    kspace = kspace_of(echoes * np.exp(7j * X + 3j * Y), count=6)
    result = recon.water_fat(kspace, lines(4), te_ms=te_ms, field_strength_t=3, voxel_mm=(4, 4), **options)
    return relative_error(result.water, (np.hypot(X, Y) < 0.85) * (1 - fraction / 100)), result.misfit.max()


def field_map(**options):
    te_ms = np.array([2.4, 4.8, 7.2])
    echoes = with_phase(blobs(SHAPE), 3) * np.exp(np.multiply.outer(te_ms, 2j * X - 0.04))
    result = recon.field_map(kspace_of(echoes, count=6), lines(3), te_ms=te_ms, **options)
    return relative_error(result.magnitude, abs(echoes)), result.misfit.max()


def flow(**options):
    magnitude, profile = (array[0] for array in pipe_phantom((1, *SHAPE), (1, 0, 0), 0.25))
    phase = np.multiply.outer(np.outer([0.2, 1, 0.5], [0, 2]), profile)
    kspace = kspace_of(with_phase(magnitude, 3) * np.exp(1j * phase), count=6)
    result = recon.flow(kspace, lines(3, 2), venc_cm_s=100, **options)
    return relative_error(result.velocity_slice * (magnitude > 0), phase[:, 1] * 100 / np.pi), result.misfit.max()


@pytest.mark.parametrize(
    ("scan", "most_error"), [(partial_fourier, 0.045), (water_fat, 0.025), (field_map, 0.025), (flow, 0.035)]
)
def test_the_fast_solver_needs_its_iteration_and_its_phase_cycling(scan, most_error):
    error, misfit = scan()
    assert error < most_error
    assert misfit < 10
    assert error < 0.75 * scan(phase_cycling=False)[ERROR]


REFERENCE = {"solver": "reference", "max_iterations": 12}


@pytest.mark.parametrize(
    ("scan", "phase_weight", "most_error"), [(partial_fourier, 1, 0.05), (water_fat, 5, 0.06), (flow, 0.3, 0.045)]
)
def test_the_reference_solver_needs_its_steps(scan, phase_weight, most_error):
    assert scan(**REFERENCE, phase_weight=phase_weight)[ERROR] < most_error


@pytest.mark.parametrize(
    ("scan", "phase_weight", "figure"), [(partial_fourier, 1, ERROR), (water_fat, 5, ERROR), (flow, 3, MISFIT)]
)
def test_the_reference_solver_needs_its_phase_cycling(scan, phase_weight, figure):
    """Flow's velocities are not cycled, so there it shows in the misfit."""
    on, off = (scan(**REFERENCE, phase_weight=phase_weight, phase_cycling=cycling) for cycling in (True, False))
    assert on[figure] < 0.93 * off[figure]
