"""Plain L1-ESPIRiT images, from which the joint models start."""

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.models.base import Variable
from recon.models.complex_images import ComplexModel
from recon.priors.temporal import TemporalPrior
from recon.priors.wavelet import WaveletPrior
from recon.solver import effective_noise, solve

# As for a magnitude; with few iterations, the aliases must go early.
WEIGHT = 0.3
HEAD_START = 3.0


def initial_images(encoding: Encoding, seed: int, iterations: int, temporal: bool = True) -> Array:
    """Complex (encode, set, frame, x, z, y) images from a few iterations of L1-ESPIRiT, with a prior across frames."""
    if encoding.sampled_share == 1:
        return encoding.adjoint
    spatial = WaveletPrior("db2", 2, axes=encoding.image_axes, seed=(seed, 9))
    start, prior = (encoding.temporal_average(), TemporalPrior(spatial)) if temporal else (encoding.adjoint, spatial)
    model = ComplexModel(start)
    model.variables = [Variable(model.parts, prior, WEIGHT * effective_noise(encoding))]
    return solve(encoding, model, iterations=iterations, head_start=HEAD_START).images
