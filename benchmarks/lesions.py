"""How much of a small, faint lesion's contrast the priors take."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

import recon
from benchmarks.measure import Bench, Rows
from phasecycle.simulate.scans import Simulation
from recon.backends import centred_fft

ABDOMEN = Simulation("water_fat", (1, 192, 192), coils=12, te_ms=(2.3,))
SNR, DIMMING, SPACING, SEEDS = 20, 0.2, 12, 3


def _contrast_lost(width: int, acceleration: int, seed: int, patch_pass: bool) -> float:
    """In %, of spots all over the organs. The same noise is added with and without them."""
    image, maps = ABDOMEN.image()[0], ABDOMEN.coil_maps()[:, 0]
    size, centres = abs(image), np.zeros(image.shape, bool)
    is_even = ndimage.minimum_filter(size, 9) > 0.8 * ndimage.maximum_filter(size, 9)
    centres[::SPACING, ::SPACING] = (is_even & (size > 0.2 * size.max()))[::SPACING, ::SPACING]
    spots = ndimage.binary_dilation(centres, np.ones((width, width)))
    mask = replace(ABDOMEN, shape=(len(image), image.shape[1], 1), acceleration=acceleration, seed=seed).mask(0, 0, 0)
    deviation = np.median((size * np.linalg.norm(maps, axis=0))[centres]) / SNR / np.sqrt(2)
    noise = deviation * np.random.default_rng(seed).standard_normal((*maps.shape, 2)) @ [1, 1j]
    kspaces = (centred_fft(image * (1 - dimming * spots) * maps, (1, 2)) + noise for dimming in (0, DIMMING))
    plain, spotted = (recon.partial_fourier(kspace, mask, patch_pass=patch_pass).magnitude for kspace in kspaces)
    return float(100 - 100 * (plain - spotted)[spots].sum() / (DIMMING * plain[spots].sum()))


def lesions(_: Bench) -> Rows:
    for patch_pass in True, False:
        for width in 2, 3, 4:
            yield {"patch_pass": "on" if patch_pass else "off", "width, pixels": width} | {
                f"lost at {n}x, %": np.mean([_contrast_lost(width, n, seed, patch_pass) for seed in range(SEEDS)])
                for n in (2, 4, 8)
            }
