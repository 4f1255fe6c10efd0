"""Noise whitening, and the noise level where no noise scan gives it."""

import numpy as np

from recon.backends import backend_of, to_host
from recon.errors import InputError
from recon.kspace import KSpace

OUTER_LINES = 256


def whitening_matrix(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """A matrix that makes the noise white at its mean level, so that images keep their scale, and that level.

    Dead or duplicated channels carry no noise and no information; their directions are dropped.
    """
    if not np.isfinite(covariance).all() or np.trace(covariance).real <= 0:
        raise InputError("The noise covariance is zero or not finite; leave it out to have the noise estimated.")
    variances, directions = np.linalg.eigh(covariance.astype("c16"))
    live = variances > 1e-6 * variances[-1]
    level = float(np.sqrt(variances[live].mean()))
    directions = directions[:, live]
    return (directions * (level / np.sqrt(variances[live]))) @ directions.conj().T, level


def estimate_noise(kspace: KSpace) -> float:
    """The standard deviation of a complex sample, from the edge of k-space.

    What signal is left there gathers in a few coil combinations, so the weaker ones show the noise.
    """
    xp = backend_of(kspace.data).xp
    nx, nz, ny = kspace.grid
    across = ((kspace.lines[:, 2] - nz // 2) / nz) ** 2 + ((kspace.lines[:, 3] - ny // 2) / ny) ** 2
    count = min(len(across), max(OUTER_LINES, 8192 // nx))
    rows = np.argsort(across, kind="stable")[-count:]
    radius = np.where(kspace.valid_of(rows), across[rows, None] + ((np.arange(nx) - nx // 2) / nx) ** 2, -1)
    line, x = np.nonzero(radius >= np.quantile(radius[radius >= 0], 0.75))
    samples = kspace.data[xp.asarray(rows[line]), :, xp.asarray(x)].astype("c16")
    variances = np.linalg.eigvalsh(to_host(samples.conj().T @ samples) / len(line))
    variances = variances[variances > 1e-9 * variances[-1]]
    return float(np.sqrt(np.quantile(variances, 0.25))) if len(variances) else 0.0
