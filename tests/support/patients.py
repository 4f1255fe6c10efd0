"""The project's simulator as arrays, under surface loops and with arms at the edge. Arrays end in (y, x)."""

import numpy as np
from scipy import ndimage

import recon
from phasecycle.simulate.scans import Simulation
from recon.findings import collect_findings, doubts_in
from tests.support.arrays import gaussian, transform

SIZE = 80


def patient(application="partial_fourier", **changes):
    return Simulation(application, **{"shape": (1, SIZE, SIZE), "surface_coils": True, "arms": True} | changes)


def scanned(scan, images, noise=0.01):
    """The (..., coil, y, x) k-space of (..., y, x) images."""
    kspace = transform(np.expand_dims(images, -3) * scan.coil_maps()[:, 0], 2).astype("c8")
    return kspace + gaussian(np.random.default_rng(0), kspace.shape, noise)


def echoes_of(scan):
    return np.array([scan.image(echo=echo)[0] for echo in range(len(scan.te_ms))])


def cine_of(scan):
    return np.array([[scan.image(frame, encode)[0] for encode in (0, 1)] for frame in range(scan.frames)])


def truth_of(scan):
    """A still scan's maps lose their frame axis."""
    return {role: values[:, 0].squeeze() for role, values in scan.truth().items()}


def core(marked, margin=2):
    return ndimage.binary_erosion(marked, iterations=margin)


def with_doubts(reconstruct, *arguments, **options):
    """The result, and the warnings that doubt it."""
    with collect_findings() as findings:
        result = reconstruct(*arguments, **options)
    return result, doubts_in(findings)


def separated(scan, kspace, **options):
    physics = {"te_ms": scan.te_ms, "field_strength_t": scan.field_t, "voxel_mm": (4, 4)}
    return with_doubts(recon.water_fat, kspace, **physics | options)


def swapped_percent(result, truth):
    clear = core(truth["water"] + truth["fat"] > 0.2, 1) & (abs(truth["fat_fraction"] - 50) > 30)
    return 100 * np.mean(abs(result.fat_fraction - truth["fat_fraction"])[clear] > 45)
