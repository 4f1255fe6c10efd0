import os
import subprocess
import sys

import numpy as np
import pytest
import sigpy

import recon
from tests.support.arrays import (
    blobs,
    contained,
    decibels,
    every,
    kspace_of,
    relative_error,
    scattered,
    transform,
    with_phase,
)

TRUTH = blobs((72, 61))
LINES = (every(2, 72) & (np.arange(72) >= 27))[:, None]
KSPACE = kspace_of(with_phase(TRUTH, 3)) * LINES


@pytest.mark.parametrize("options", [{}, {"solver": "reference", "max_iterations": 30}], ids=["fast", "reference"])
def test_cycling_gains_3_db_on_an_object_with_wraps(options):
    off, on = (
        decibels(recon.partial_fourier(KSPACE, phase_cycling=c, **options).magnitude, TRUTH) for c in (False, True)
    )
    assert on > max(off + 3, 33)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_any_axis_and_side_with_random_undersampling(axis, side):
    truth = contained((27, 32, 30), 0.5)
    k = np.indices(truth.shape)[axis] - truth.shape[axis] // 2
    kspace = kspace_of(with_phase(truth), 3, 6) * scattered((27, 32), 0.5, 12)[..., None] * (side * k > -6)
    zero_filled = np.linalg.norm(transform(kspace, 3, inverse=True), axis=0)
    assert decibels(recon.partial_fourier(kspace).magnitude, truth) > max(33, decibels(zero_filled, truth) + 6)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_scaling_the_input_scales_the_output(factor):
    assert (
        relative_error(
            recon.partial_fourier(KSPACE * factor).magnitude / factor, recon.partial_fourier(KSPACE).magnitude
        )
        < 2e-3
    )


def test_the_magnitude_keeps_the_scale_of_a_unitary_fft():
    assert relative_error(recon.partial_fourier(KSPACE).magnitude, TRUTH) < 0.04


def test_results_repeat_for_a_seed_on_any_number_of_threads(tmp_path):
    first, other = (recon.partial_fourier(KSPACE, seed=seed, device="cpu").magnitude for seed in (1, 2))
    assert not np.array_equal(first, other)
    np.save(tmp_path / "k.npy", KSPACE)
    program = (
        "import numpy as n, recon; n.save('m', recon.partial_fourier(n.load('k.npy'), seed=1, device='cpu').magnitude)"
    )
    for threads in ("1", "3"):
        subprocess.run(
            [sys.executable, "-c", program], cwd=tmp_path, env=os.environ | {"PHASECYCLE_THREADS": threads}, check=True
        )
        np.testing.assert_array_equal(np.load(tmp_path / "m.npy"), first)


def test_a_sigpy_prox_works_as_a_prior():
    wavelet = sigpy.linop.Wavelet(TRUTH.shape, level=2)
    sparse = sigpy.prox.UnitaryTransform(sigpy.prox.L1Reg(wavelet.oshape, 0.5), wavelet)
    assert decibels(recon.partial_fourier(KSPACE, magnitude_prior=sparse).magnitude, TRUTH) > 33
    blank = sigpy.prox.BoxConstraint(TRUTH.shape, 0, 0)  # wrong on purpose, to show that it is applied
    usual, spoilt = (decibels(recon.partial_fourier(KSPACE, phase_prior=p).magnitude, TRUTH) for p in (None, blank))
    assert spoilt < usual - 3


def test_a_model_of_ones_own_plugs_into_the_solver():
    encoding, scale = recon.make_encoding(KSPACE[None, None])
    magnitude, phase = abs(encoding.adjoint), np.angle(encoding.adjoint)
    variables = [
        recon.Variable(magnitude, recon.WaveletPrior("db4"), 0.003),
        recon.Variable(phase, recon.WaveletPrior("db4", seed=1), 0.01, cyclic=True),
    ]
    solution = recon.solve(encoding, recon.PhaseModel(magnitude, phase, np.ones((1, 1)), variables))
    assert solution.iterations < 100
    assert relative_error(scale * abs(solution.images[0, 0, 0, :, 0].T), TRUTH) < 0.05


@pytest.mark.parametrize("first_sample", [0, 20])
def test_slabs_join_without_seams(first_sample):
    truth = blobs((20, 24, 64))
    kspace = kspace_of(with_phase(truth), 3) * scattered((20, 24), 0.5, 10)[..., None] * (np.arange(64) >= first_sample)
    whole, cut = (recon.partial_fourier(kspace, working_memory_gib=gib).magnitude for gib in (3, 0.002))
    assert 0 < relative_error(cut, whole) < 0.02


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((abs(KSPACE),), {}, "complex"),
        ((KSPACE, np.ones(5)), {}, "mask"),
        ((KSPACE * np.nan,), {}, "NaN"),
        ((KSPACE * 0,), {}, "no samples"),
        ((KSPACE, every(2, 72, 0)[:, None]), {}, "calibration"),
        ((KSPACE,), {"phase_weight": -1}, "phase_weight"),
        ((KSPACE,), {"noise_covariance": np.eye(3)}, "covariance"),
    ],
)
def test_bad_arrays_are_refused(arguments, options, cause):
    with pytest.raises(recon.InputError, match=cause):
        recon.partial_fourier(*arguments, **options)
