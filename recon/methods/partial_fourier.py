"""Partial Fourier with parallel imaging and compressed sensing: one magnitude and one phase per image."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.backends import Array, Backend, backend_of
from recon.checks import measure_fit
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.models.base import Model, Variable
from recon.models.complex_images import ComplexModel
from recon.models.phase import PhaseModel
from recon.options import Options
from recon.priors import Prior
from recon.priors.wavelet import COARSE_TAPER, WaveletPrior
from recon.problem import SOLVER_COPIES, Problem
from recon.solver import HEAD_START, effective_noise, enforce_data_consistency, solve

Priors = tuple[Prior | None, Prior | None]
ONE_SIDED = 0.15  # 7/8 partial Fourier leans by 0.28
# Of the noise. Texture is real, so a magnitude is shrunk less than a phase, whose smoothness fills a missing side.
MAGNITUDE_WEIGHT, PHASE_WEIGHT, COMPLEX_WEIGHT = 0.3, 0.5, 0.25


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
    return PartialFourierImages(magnitude, xp.angle(images[:, 0]), problem.judge(fit))


def solve_images(encoding: Encoding, options: Options, priors: Priors = (None, None)) -> tuple[Array, Array]:
    """The complex images, and their fit to the samples."""
    start, has_own_priors = encoding.adjoint, priors != (None, None)
    if options.solver == "reference":
        from recon.reference import published_variables, solve_reference

        magnitude, phase = _polar(start)
        variables = published_variables(encoding, options, magnitude, phase, priors)
        images = solve_reference(encoding, PhaseModel(magnitude, phase, np.ones((1, 1)), variables), options)
        return images * encoding.set_gains, measure_fit(encoding, images.astype("c8"))
    if encoding.sampled_share == 1 and not has_own_priors:
        return start, measure_fit(encoding, start)  # nothing is missing, and measured samples are never altered
    if not encoding.is_cartesian and not has_own_priors and not _is_one_sided(encoding.mask):
        model: Model = _complex_model(encoding, options)
    else:
        model = _phase_model(encoding, options, priors)
    images, fit = enforce_data_consistency(encoding, solve(encoding, model, options, head_start=HEAD_START).images)
    return images * encoding.set_gains, fit


def _polar(images: Array) -> tuple[Array, Array]:
    """Encodes are folded into the model's other axes: the kernels see flat arrays either way."""
    folded = images.reshape(1, -1, *images.shape[2:])
    return abs(folded), backend_of(images).xp.angle(folded)


def _phase_model(encoding: Encoding, options: Options, priors: Priors) -> PhaseModel:
    (magnitude, phase), noise, axes = _polar(encoding.adjoint), effective_noise(encoding), encoding.image_axes
    magnitude_prior = priors[0] or WaveletPrior("db3", 3, axes=axes, taper=COARSE_TAPER, seed=(options.seed, 0))
    phase_prior = priors[1] or WaveletPrior("db3", 3, axes=axes, seed=(options.seed, 1))
    variables = [
        Variable(magnitude, magnitude_prior, MAGNITUDE_WEIGHT * noise * options.magnitude_weight),
        Variable(phase, phase_prior, PHASE_WEIGHT * noise * options.phase_weight, cyclic=True),
    ]
    return PhaseModel(magnitude, phase, np.ones((1, 1)), variables)


def _complex_model(encoding: Encoding, options: Options) -> ComplexModel:
    """For spokes and spirals that leave no side of k-space out. There a smooth phase fills no gap, and costs detail."""
    prior = WaveletPrior("db2", 3, axes=encoding.image_axes, taper=0.7, seed=(options.seed, 0))
    return ComplexModel(encoding.adjoint, prior, COMPLEX_WEIGHT * effective_noise(encoding) * options.magnitude_weight)


def _is_one_sided(mask: np.ndarray) -> bool:
    """Whether the samples lean to one side along some axis, as partial Fourier makes them."""
    for axis in (2, 3, 4):
        profile = mask.sum(axis=tuple(other for other in range(5) if other != axis))
        k = np.arange(1 - len(profile) % 2, len(profile)) - len(profile) // 2  # an even axis's first cell has no twin
        if len(k) and abs(profile[-len(k) :] @ k) > ONE_SIDED * (profile[-len(k) :] @ abs(k)):
            return True
    return False
