"""Find vessels whose flow rests more on the priors than on the samples."""

import numpy as np

from recon.checks import name_place
from recon.findings import doubt

# A vessel that someone would measure.
SLOWEST_PEAK = 0.25 * np.pi  # a quarter of the VENC
FEWEST_VOXELS = 9  # three across; a thinner vessel is mostly wall
DIMMEST = 0.3  # of bright tissue; lung is dimmer, and its phase is restless
# Where noise alone would move a vessel's flow by this share, the priors move its peak by several times as much.
SHAKY_SHARE = 0.012


def doubt_faint_vessels(magnitude: np.ndarray, speed: np.ndarray, noise: float, sampled_share: float) -> None:
    """From (frame, x, z, y) slices, with the speed as a phase."""
    from scipy import ndimage  # slow to import, and seldom needed

    peak, brightness = speed.max(axis=0), magnitude.mean(axis=0)
    in_plane = ndimage.generate_binary_structure(2, 1)[:, None] * np.array([False, True, False])[:, None]
    vessels, count = ndimage.label((peak > SLOWEST_PEAK / 2) & (brightness > max(DIMMEST, 3 * noise)), in_plane)
    numbers = np.arange(1, count + 1)
    if not count:
        return
    evidence = np.sqrt(sampled_share * ndimage.sum_labels(((magnitude * speed) ** 2).sum(axis=0), vessels, numbers))
    measurable = (ndimage.maximum(peak, vessels, numbers) > SLOWEST_PEAK) & (
        np.bincount(vessels.ravel())[1:] >= FEWEST_VOXELS
    )
    if (shaky := numbers[measurable & (noise > SHAKY_SHARE * evidence)]).size:
        doubt(
            "small_vessel",
            f"a vessel {name_place(np.isin(vessels, shaky))} is too small or slow for this noise and undersampling, "
            "so its peak and flow may be 5 to 10 % off",
        )
