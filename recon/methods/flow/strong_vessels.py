"""In a sparse slice, low rank is best for a large vessel, and blunts a small one. The second pass is the reverse."""

import math

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.first_look.images import slice_threshold
from recon.models.phase import PhaseModel
from recon.priors.low_rank import FEWEST_VOXELS

EVEN_LOSS = 0.17  # where low rank may have taken this share of a vessel's signal, both count alike


def keep_strong_vessels(model: PhaseModel, magnitudes: Array, phases: Array, encoding: Encoding) -> None:
    """Move a flow model's unknowns back to those of the low-rank images, as far as those can be trusted."""
    xp = encoding.backend.xp
    energy = ((magnitudes[0] * phases[1:]) ** 2).sum(axis=(0, 2)) / 2  # of what moves
    reach = round(math.sqrt(FEWEST_VOXELS)) // 2
    for axis in (-3, -1):
        energy = sum(xp.roll(energy, shift, axis) for shift in range(-reach, reach + 1))
    # The garrote takes (edge / d)^2 of a singular value d in each iteration, and only the measured share comes back.
    edge = slice_threshold(encoding) * (math.sqrt(FEWEST_VOXELS) + math.sqrt(math.prod(encoding.mask.shape[:2])))
    loss = (edge / encoding.sampled_share) ** 2 / (energy + 1e-6)
    trust = (1 / (1 + (loss / EVEN_LOSS) ** 2))[:, None]
    model.magnitudes += trust * (magnitudes - model.magnitudes)
    model.phases[1:] += trust * (phases[1:] - model.phases[1:])
    turns = xp.angle(xp.exp(1j * (phases[0] - model.phases[0])))  # the background is known only up to whole turns
    model.phases[0] += trust * turns
