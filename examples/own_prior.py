"""Reconstruct a raw file with total variation in place of wavelets on the magnitudes.

phasecycle simulate water_fat -o raw.h5
python examples/own_prior.py raw.h5
"""

import sys

import numpy as np

import phasecycle


def total_variation(threshold: float, image: np.ndarray) -> np.ndarray:
    """Approximately the prox of threshold * |gradient|_1, by projected gradient steps on its dual."""
    axes = range(image.ndim)
    dual, denoised = np.zeros((image.ndim, *image.shape), "f4"), image
    for _ in range(5):
        gradient = np.array([np.roll(denoised, -1, axis) - denoised for axis in axes])
        dual = np.clip(dual + gradient / (4 * image.ndim), -threshold, threshold)
        denoised = image + sum(dual[axis] - np.roll(dual[axis], 1, axis) for axis in axes)
    return denoised


scan = phasecycle.read(sys.argv[1])
usual = phasecycle.reconstruct(scan)
own = phasecycle.reconstruct(scan, magnitude_prior=total_variation)

role = next(iter(usual))  # the magnitude, or water
difference = np.linalg.norm(own[role] - usual[role]) / np.linalg.norm(usual[role])
print(f"With total variation, {role} changes by {difference:.1%}, and there are {len(own.doubts)} doubts.")
