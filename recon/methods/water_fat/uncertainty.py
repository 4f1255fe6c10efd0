"""How far noise moves the fat fraction and R2*, found by solving once more with a second helping of it.

This is the pseudo-replica method with one replica: neighbours of the same main species stand in for the others.
docs/uncertainty.md gives how often the intervals that follow hold the truth.
"""

import numpy as np

from recon.backends import Maps, move, to_host
from recon.models.echoes import Echoes
from recon.problem import Problem

POOL = 5  # voxels across the neighbourhood that shares a variance
CLUSTER = 5  # voxels across the patches that show how much neighbours err together
UNSEEN = 1.05  # the replica starts where the scan's own solve did, and its priors hold it there a little
SWAP_POINTS = 50  # a voxel that changes more has swapped, which is no matter of noise
MOST_DECAY = 1.2  # R2* times the third echo's time: 30 % of the signal is left. Beyond, noise biases the fit


def noise_maps(maps: Maps, replica: Maps, echoes: Echoes, problem: Problem) -> Maps:
    """From the (frame, x, z, y) maps of a scan and its replica. They are 0 where no interval would be honest.

    The mean of n voxels has the deviation of their root mean square over the root of n.
    """
    fraction = to_host(maps["fat_fraction"])
    r2star = np.nan_to_num(to_host(maps["r2star"]))
    changes = {role: to_host(replica[role] - maps[role]) for role in ("fat_fraction", "r2star")}
    tissue = abs(changes["fat_fraction"]) < SWAP_POINTS
    changes = {role: np.nan_to_num(change) for role, change in changes.items()}
    species = tissue & (fraction <= 50), tissue & (fraction > 50)
    third_echo_s = (np.sort(echoes.times)[2] + echoes.origin_time) * echoes.unit_s
    is_honest = _pooled(r2star, species, problem.image_axes) * third_echo_s < MOST_DECAY
    return {
        f"{role}_noise": move(_deviation(change, species, problem.image_axes) * is_honest, problem.home)
        for role, change in changes.items()
    }


def _box(values: np.ndarray, width: int, axes: tuple[int, ...]) -> np.ndarray:
    from scipy import ndimage  # slow to import

    return np.asarray(ndimage.uniform_filter(values.astype("f8"), width, mode="constant", axes=axes))


def _pooled(values: np.ndarray, species: tuple[np.ndarray, ...], axes: tuple[int, ...]) -> np.ndarray:
    """The mean over each voxel's neighbours of its own main species; 0 outside tissue."""
    pooled = np.zeros(values.shape, "f4")
    for own in species:
        pooled[own] = _box(values * own, POOL, axes)[own] / _box(own, POOL, axes)[own]
    return pooled


def _deviation(change: np.ndarray, species: tuple[np.ndarray, ...], axes: tuple[int, ...]) -> np.ndarray:
    """Priors and zero-filling make neighbours err together, so a region averages less noise away than its size says."""
    deviation = np.sqrt(np.maximum(_pooled(change**2, species, axes), 0))
    if not (known := deviation > 0).any():
        return deviation
    standard = np.divide(change, deviation, where=known, out=np.zeros_like(change))
    sums, counts = (_box(values, CLUSTER, axes)[known] * CLUSTER ** len(axes) for values in (standard, known))
    together = max((sums**2).sum() / counts.sum() / (standard[known] ** 2).mean(), 1)
    return np.asarray(UNSEEN * deviation * np.sqrt(together), "f4")
