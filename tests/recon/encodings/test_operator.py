"""A SigPy Linop as the paper's A."""

import numpy as np
import pytest
import sigpy.mri

import recon
from recon.arrays import to_user
from tests.support.arrays import blobs, decibels, every, kspace_of, relative_error, with_phase
from tests.support.shots import samples_of, spokes

SHAPE = 40, 36
TRUTH = blobs(SHAPE)


def solved(encoding, start, strength=1.0, **more):
    magnitude, phase = abs(start).astype("f4"), np.angle(start).astype("f4")
    variables = [
        recon.Variable(magnitude, recon.WaveletPrior("db2"), 0.002 * strength),
        recon.Variable(phase, recon.WaveletPrior("db2", seed=1), 0.004 * strength, cyclic=True),
    ]
    return recon.solve(encoding, recon.PhaseModel(magnitude, phase, np.ones((1, 1)), variables), **more).images


@pytest.mark.parametrize("gain", [1, 30])
def test_sigpys_sense_gives_the_image_of_the_cartesian_encoding(gain):
    mask = (every(2, 40) & (np.arange(40) > 10))[:, None]
    kspace = kspace_of(with_phase(TRUTH)) * mask
    encoding, scale = recon.make_encoding(kspace[None, None])
    # In the solver's own axis order, so that both runs shift their wavelets alike.
    sense = gain * sigpy.mri.linop.Sense(encoding.maps[0], weights=np.ones((36, 1, 1), "f4") * mask.T)
    samples = gain * kspace.transpose(0, 2, 1)[:, :, None] / scale
    theirs = solved(sense, encoding.adjoint, samples=samples, iterations=30)
    assert relative_error(theirs, solved(encoding, encoding.adjoint, iterations=30)) < 2e-3


def test_sigpys_nufft_gives_the_image_of_the_radial_encoding():
    coord = spokes(40, SHAPE)
    samples = samples_of(with_phase(TRUTH), coord)
    encoding, scale = recon.make_encoding(samples[None, None], coord=coord, shape=SHAPE)
    roots = np.sqrt(np.linalg.norm(coord, axis=-1) / 25 + 0.01).astype("f4")
    sense = sigpy.mri.linop.Sense(to_user(encoding.maps[0], (4, *SHAPE)), coord, weights=roots**2)
    start = to_user(encoding.adjoint, (1, 1, 1, 1, *SHAPE))
    theirs = solved(sense, start, 0.5, samples=samples * roots / scale, iterations=40)
    assert relative_error(theirs, to_user(solved(encoding, encoding.adjoint, iterations=40), theirs.shape)) < 0.02
    assert decibels(abs(theirs), TRUTH) > 38


@pytest.mark.parametrize(
    ("operator", "samples", "cause"),
    [
        (sigpy.linop.FFT(SHAPE), None, "needs the samples"),
        (sigpy.linop.FFT(SHAPE), np.ones((4, 4), "c8"), r"\(40, 36\)"),
        (sigpy.linop.FFT(SHAPE), np.full(SHAPE, np.nan, "c8"), "NaN"),
        (np.eye(3), None, "SigPy Linop"),
    ],
)
def test_what_is_no_data_term_is_refused(operator, samples, cause):
    with pytest.raises(recon.InputError, match=cause):
        solved(operator, TRUTH[None, None, None, None], samples=samples)
