"""Noise whitening, and the noise level where no noise scan gives it."""

import math

import numpy as np

from recon.backends import backend_of, centred_fft, to_host
from recon.encodings.samples import Samples
from recon.errors import InputError
from recon.findings import note, warn

OUTER_LINES = 256  # their thousands of samples give the noise to a percent or two
DISAGREEMENT = 2.0  # a factor in amplitude; filters, averaging and bandwidth rules explain less
SAMPLES_PER_COIL = 12  # with fewer, chance alone spreads the variances nearly as far
FLAT = 1.5  # an edge's signal loses more power than this between the two rings of `_edge_samples`
BLOCK = 8
FEWEST_BLOCKS_ACROSS = 6
QUIET_SHARE = 0.1  # of the blocks; as a rule more than that is air, or even tissue
SMOOTH_VOXELS = 2  # what is smoother is tissue, and holds under a tenth of the noise even after twofold zero filling
MASKED = 0.1  # of the power at the edge of k-space. Quieter air was blanked upstream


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


def noise_model(kspace: Samples, covariance: np.ndarray | None) -> tuple[np.ndarray, float]:
    """A whitening matrix and the noise level after it: from the covariance, unless the samples contradict that."""
    if covariance is None:
        return np.eye(kspace.coils), estimate_noise(kspace)
    if covariance.shape != (kspace.coils, kspace.coils):
        raise InputError(f"The noise covariance is {covariance.shape} for {kspace.coils} coils; pass a matching one.")
    whitening, level = whitening_matrix(covariance)
    edge, inner = _edge_samples(kspace)
    variances = _variances(edge @ whitening.T)
    rank = np.linalg.matrix_rank(whitening, 1e-6)
    if len(edge) < SAMPLES_PER_COIL * kspace.coils or len(variances) < rank:
        return whitening, level
    # Signal only adds, so too little noise is always evidence. Too much is, unless it fades outwards like signal.
    only_noise = len(inner) > 0 and np.mean(abs(inner) ** 2) < FLAT * np.mean(abs(edge) ** 2)
    if _is_white_already(_variances(edge), variances, len(edge), only_noise):
        warn("whitened_already", "The data are whitened already, so the noise scan is not applied to them")
        return np.eye(kspace.coils), estimate_noise(kspace)
    lowest, measured = np.sqrt(np.quantile(variances, [0, 0.25]))
    if lowest > level / DISAGREEMENT and (measured < level * DISAGREEMENT or not only_noise):
        return whitening, level
    warn("noise_scan_overruled", "The noise scan disagrees with the noise in the data, so the data's own is used")
    if measured < lowest * DISAGREEMENT and variances[-1] < (DISAGREEMENT * measured) ** 2:  # only the gain is wrong
        return whitening, float(measured)
    if only_noise:
        return whitening_matrix(np.diag(np.mean(abs(edge) ** 2, axis=0)))
    return np.eye(kspace.coils), estimate_noise(kspace)


def _is_white_already(before: np.ndarray, after: np.ndarray, samples: int, only_noise: bool) -> bool:
    """Whether the principal variances are as even as chance allows, and whitening spreads them clearly further."""

    def unevenness(variances: np.ndarray) -> float:
        weaker = variances if only_noise else variances[: max(2, 3 * len(variances) // 4)]  # less any signal
        return float(np.log(weaker.mean()) - np.log(weaker).mean())

    chance = len(before) / samples  # twice what white noise gives
    return len(before) == len(after) > 1 and unevenness(before) < 2 * chance < unevenness(after) / 2


def estimate_noise(kspace: Samples, whitening: np.ndarray | None = None) -> float:
    """The standard deviation of a complex sample, from the edge of k-space, unless that was filtered or filled in.

    What signal is left there gathers in a few coil combinations, so the weaker ones show the noise.
    """

    def level(samples: np.ndarray) -> float:
        variances = _variances(samples if whitening is None else samples @ whitening.T)
        return float(np.sqrt(np.quantile(variances, 0.25))) if len(variances) else 0.0

    edge, _ = _edge_samples(kspace)
    quiet = _quiet_voxels(kspace, MASKED * float(np.mean(abs(edge) ** 2)))
    # Signal only adds, so white noise cannot be much weaker at the edge than in the quietest part of the image.
    if quiet is not None and level(quiet) > DISAGREEMENT * level(edge):
        note("filtered_kspace", "the edge of k-space is filtered or empty, so the noise is taken from the image")
        return level(quiet)
    return level(edge)


def _quiet_voxels(kspace: Samples, least_power: float) -> np.ndarray | None:
    """(voxel, coil), of the blocks with the least detail above this power. None if no plain image can be made."""
    if (plane := kspace.central_plane()) is None or min(plane.shape[1:]) < FEWEST_BLOCKS_ACROSS * BLOCK:
        return None
    coils, nx, ny = plane.shape
    x, y = ((np.arange(n) - n // 2) / n for n in (nx, ny))
    detail = 1 - np.exp(-2 * (np.pi * SMOOTH_VOXELS) ** 2 * np.add.outer(x**2, y**2))
    blocks = _blocks_of(plane * detail.astype("f4"))
    power, plain_power = (np.mean(abs(one).astype("f8") ** 2, axis=(1, 2)) for one in (blocks, _blocks_of(plane)))
    # Even tissue with hardly any noise has as little detail as blanked air, but is not dark.
    blanked = ((power <= least_power) & (plain_power <= least_power / MASKED)).reshape(nx // BLOCK, -1)
    for axis in (0, 1):  # their neighbours are blanked in part
        blanked = blanked | np.roll(blanked, 1, axis) | np.roll(blanked, -1, axis)
    order = np.argsort(np.where(blanked.ravel(), np.inf, power))[: np.count_nonzero(~blanked)]
    return blocks[order[: math.ceil(QUIET_SHARE * len(order))]].reshape(-1, coils).astype("c16") if len(order) else None


def _blocks_of(plane: np.ndarray) -> np.ndarray:
    """(block, voxel, coil) of the image of a (coil, x, y) k-space."""
    coils, nx, ny = plane.shape
    image = centred_fft(plane, (1, 2), inverse=True)[:, : nx - nx % BLOCK, : ny - ny % BLOCK]
    blocks = image.reshape(coils, nx // BLOCK, BLOCK, -1, BLOCK).transpose(1, 3, 2, 4, 0)
    return np.asarray(blocks.reshape(-1, BLOCK**2, coils))


def _edge_samples(kspace: Samples) -> tuple[np.ndarray, np.ndarray]:
    """(sample, coil) host arrays: the outermost quarter of the outer lines, and the quarter that is next but one."""
    xp = backend_of(kspace.data).xp
    across = kspace.squared_distances()
    count = min(len(across), max(OUTER_LINES, 8192 // kspace.data.shape[2]))
    rows = np.argsort(across, kind="stable")[-count:]
    radius = np.where(kspace.valid_of(rows), kspace.squared_distances(rows), -1)
    first, second, third = np.quantile(radius[radius >= 0], [0.25, 0.5, 0.75])

    def samples(marked: np.ndarray) -> np.ndarray:
        line, x = np.nonzero(marked)
        return to_host(kspace.data[xp.asarray(rows[line]), :, xp.asarray(x)]).astype("c16")

    return samples(radius >= third), samples((radius >= first) & (radius < second))


def _variances(samples: np.ndarray) -> np.ndarray:
    """Along the principal combinations of the coils that are live, weakest first."""
    variances = np.linalg.eigvalsh(samples.conj().T @ samples / len(samples))
    return np.asarray(variances[variances > 1e-9 * variances[-1]])
