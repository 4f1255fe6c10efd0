"""A second pass over solved images, with a prior on complex patches. It leaves edges cleaner than wavelets do."""

import numpy as np

from recon.backends import Array
from recon.checks import measure_fit
from recon.encodings.base import Encoding
from recon.options import Options
from recon.priors.patches import PatchPrior, has_room_for_patches, smooth_phase
from recon.proximal import iterate_images
from recon.solver import effective_noise, enforce_data_consistency

# The mean of the last evens out the pencils' shifts.
STEPS = 14
AVERAGED = 5
MOMENTUM = 0.8
THRESHOLD = 0.65  # of the noise. A higher one gives a cleaner image, and dims faint lesions
RESTORING_STEPS = 2  # with one, lesions lose more contrast than under wavelets alone
DENSE = 0.6  # of the k-space that the samples span; with more, the coils leave the priors little to do
DENSE_IF_ONE_SIDED = 0.5  # there the error lies in the missing side, of which patches know nothing


def gains_from_patches(encoding: Encoding, is_one_sided: bool) -> bool:
    """Simulated spokes and spirals gain only a third as much as lines, and real spokes look grainier."""
    if not encoding.is_cartesian or not has_room_for_patches(encoding.grid, encoding.image_axes):
        return False
    mask = encoding.mask
    spans = [np.ptp(places) + 1 for places in np.nonzero(mask.any(axis=(0, 1)))]
    return bool(mask.sum() / np.prod([*mask.shape[:2], *spans]) < (DENSE_IF_ONE_SIDED if is_one_sided else DENSE))


def sharpen(encoding: Encoding, modelled: Array, options: Options) -> tuple[Array, Array]:
    """As `enforce_data_consistency`. The fit is that of the `modelled` images, which are overwritten."""
    prior = PatchPrior(smooth_phase(modelled, encoding.image_axes), encoding.image_axes, options.seed)
    threshold = THRESHOLD * effective_noise(encoding) * options.magnitude_weight
    steps = min(STEPS, options.max_iterations or STEPS)
    fits: list[Array] = []

    def shrink(threshold: float, stepped: Array) -> None:
        if not fits:  # the first step is the one that the fit needs
            fits.append(measure_fit(encoding, modelled, stepped))
        prior.shrink(threshold, stepped)

    images = iterate_images(encoding, modelled, shrink, [threshold] * steps, [MOMENTUM] * steps, AVERAGED)
    return enforce_data_consistency(encoding, images, fewest_steps=RESTORING_STEPS)[0], fits[0]
