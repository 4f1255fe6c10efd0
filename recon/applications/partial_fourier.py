"""Partial Fourier with parallel imaging and compressed sensing: one magnitude and one phase per image."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.backends import Array, Backend
from recon.checks import judge_fit, measure_fit
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.models.phase import PhaseModel
from recon.options import Options
from recon.priors.wavelet import WaveletPrior
from recon.problem import SOLVER_COPIES, Problem
from recon.solver import Prior, Variable, effective_noise, restore_samples, solve

Priors = tuple[Prior | None, Prior | None]


@dataclass(frozen=True)
class PartialFourierImages:
    magnitude: Array
    phase: Array  # radians, relative to the coil maps' smooth phase
    misfit: Array  # what the model leaves unexplained of the measured samples, in units of the noise


def reconstruct_partial_fourier(
    measurements: Sequence[Measurement], options: Options, backend: Backend, priors: Priors = (None, None)
) -> PartialFourierImages:
    """Images are (encode, frame, x, z, y). They share coil maps and are otherwise independent."""
    problem = Problem(measurements, options, backend, copies=SOLVER_COPIES)
    images, fit = problem.solve(partial(solve_images, options=options, priors=priors))
    xp = problem.home.xp
    magnitude = xp.sqrt((abs(images) ** 2).sum(axis=1)) * problem.scale
    return PartialFourierImages(magnitude, xp.angle(images[:, 0]), judge_fit(fit, problem.noise))


def solve_images(encoding: Encoding, options: Options, priors: Priors = (None, None)) -> tuple[Array, Array]:
    """The complex images, and their fit to the samples."""
    xp, start = encoding.backend.xp, encoding.adjoint
    # Encodes are folded into the model's other axes: the kernels see flat arrays either way.
    magnitude, phase = abs(start).reshape(1, -1, *start.shape[2:]), xp.angle(start).reshape(1, -1, *start.shape[2:])
    if options.solver == "reference":
        from recon.reference import published_variables, solve_reference

        variables = published_variables(encoding, options, magnitude, phase, priors)
        images = solve_reference(encoding, PhaseModel(magnitude, phase, np.ones((1, 1)), variables), options)
        return images * encoding.set_gains, measure_fit(encoding, images.astype("c8"))
    if encoding.sampled_share == 1 and priors == (None, None):
        return start, measure_fit(encoding, start)  # nothing is missing, and measured samples are never altered
    noise, axes = effective_noise(encoding), encoding.image_axes
    magnitude_prior = priors[0] or WaveletPrior("db3", 3, axes=axes, taper=0.6, seed=(options.seed, 0))
    phase_prior = priors[1] or WaveletPrior("db3", 3, axes=axes, seed=(options.seed, 1))
    variables = [
        Variable(magnitude, magnitude_prior, 0.3 * noise * options.magnitude_weight),
        Variable(phase, phase_prior, 0.5 * noise * options.phase_weight, cyclic=True),
    ]
    model = PhaseModel(magnitude, phase, np.ones((1, 1)), variables)
    images = solve(encoding, model, options, head_start=2.0).images
    fit = measure_fit(encoding, images)
    return restore_samples(encoding, images) * encoding.set_gains, fit
