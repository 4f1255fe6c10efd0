"""Partial Fourier with parallel imaging and compressed sensing: one magnitude and one phase per image."""

from typing import Any

import numpy as np

from recon.backends import Array, Maps
from recon.checks import measure_fit
from recon.encodings.base import Encoding
from recon.encodings.samples import FEWEST_FRAMES
from recon.first_look.images import SLICE_ITERATIONS, low_rank_cine
from recon.methods.base import Method, Solved
from recon.methods.sharpening import gains_from_patches, sharpen
from recon.models.base import Model, Variable
from recon.models.complex_images import ComplexModel
from recon.models.phase import PhaseModel
from recon.off_resonance.focus import Focus, find_focus, focused
from recon.priors.wavelet import COARSE_TAPER, WaveletPrior
from recon.problem import Problem
from recon.solver import HEAD_START, effective_noise, enforce_data_consistency

# Of the noise. Texture is real, so a magnitude is shrunk less than a phase, whose smoothness fills a missing side.
MAGNITUDE_WEIGHT = 0.3
PHASE_WEIGHT = 0.5
COMPLEX_WEIGHT = 0.25


class PartialFourier(Method[Focus | None, Array]):
    """Minimises 1/2 |y - A m exp(i p)|^2 + a |W m|_1 + b |W p|_1 over a magnitude m and a phase p, with wavelets W.

    A smooth phase is what fills a missing side of k-space. Spokes and spirals that leave no side out get the prior on
    the complex image instead: there a smooth phase fills no gap, and costs detail.
    Echoes, encodes and frames share their coil maps, and are otherwise independent. Only the frames of a sparse
    cine are solved together, as locally low rank.
    """

    head_start = HEAD_START

    @property
    def _is_default(self) -> bool:
        return self.options.solver == "fast" and not self.priors

    def initial_estimate(self, problem: Problem) -> Focus | None:
        return find_focus(problem, self.protocol, self.options)

    def solve_slab(self, encoding: Encoding, initial: Focus | None) -> Solved:
        encoding = focused(encoding, initial)
        if encoding.sampled_share == 1 and self._is_default:  # nothing is missing, and samples are never altered
            return Solved(encoding.adjoint, measure_fit(encoding, encoding.adjoint))
        is_cine = encoding.mask.shape[1] >= FEWEST_FRAMES
        if is_cine and encoding.is_sparse and self._is_default and not encoding.is_one_sided:
            modelled = low_rank_cine(encoding, self.options.seed, SLICE_ITERATIONS, are_alike=False)
            images, fit = enforce_data_consistency(encoding, modelled)
            return Solved(images * encoding.set_gains, fit)
        return super().solve_slab(encoding, initial)

    def model(self, encoding: Encoding, initial: object) -> PhaseModel | ComplexModel:
        if self._is_default and not encoding.is_cartesian and not encoding.is_one_sided:
            return ComplexModel(encoding.adjoint)
        # Encodes are folded into the model's other axes: the kernels see flat arrays either way.
        images = encoding.adjoint.reshape(1, -1, *encoding.adjoint.shape[2:])
        return PhaseModel(abs(images), encoding.backend.xp.angle(images), np.ones((1, 1)), [])

    def regularisers(self, model: Any, encoding: Encoding) -> dict[str, Variable]:
        options = self.options
        noise = effective_noise(encoding)
        axes = encoding.image_axes
        if isinstance(model, ComplexModel):
            prior = WaveletPrior("db2", 3, axes=axes, taper=0.7, seed=(options.seed, 0))
            return {"image": Variable(model.images, prior, COMPLEX_WEIGHT * noise * options.magnitude_weight)}
        if options.solver == "reference":
            from recon.reference import published_regularisers  # SciPy is slow to import

            return published_regularisers(encoding, options, model.magnitudes, model.phases)
        magnitude_prior = WaveletPrior("db3", 3, axes=axes, taper=COARSE_TAPER, seed=(options.seed, 0))
        phase_prior = WaveletPrior("db3", 3, axes=axes, seed=(options.seed, 1))
        return {
            "magnitude": Variable(
                model.magnitudes, magnitude_prior, MAGNITUDE_WEIGHT * noise * options.magnitude_weight
            ),
            "phase": Variable(model.phases, phase_prior, PHASE_WEIGHT * noise * options.phase_weight, cyclic=True),
        }

    def _data_consistency(self, encoding: Encoding, modelled: Array) -> tuple[Array, Array]:
        is_wanted = self._is_default and self.options.patch_pass and self.options.magnitude_weight
        if is_wanted and gains_from_patches(encoding, encoding.is_one_sided):
            return sharpen(encoding, modelled, self.options)
        return super()._data_consistency(encoding, modelled)

    def estimates(self, model: Model, images: Array, encoding: Encoding, initial: object) -> Array:
        return images * encoding.set_gains

    def maps(self, images: Array, problem: Problem) -> Maps:
        """The phase is in radians, relative to the coil maps' smooth phase."""
        xp = problem.home.xp
        return {"magnitude": xp.sqrt((abs(images) ** 2).sum(axis=1)) * problem.scale, "phase": xp.angle(images[:, 0])}
