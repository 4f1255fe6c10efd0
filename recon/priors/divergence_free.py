"""Divergence-free wavelets (Deriaz and Perrier; Ong et al., Magn Reson Med 2015;73:828).

Each velocity component is analysed with quadratic splines along its own axis and linear ones along the
others. The discrete divergence of a band then depends on that band alone, so its coefficients split into
a divergence-free and a divergent part, which are shrunk apart.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pywt

from recon.backends import Array, Backend, backend_of, batches
from recon.priors.wavelet import SHORTEST_AXIS, grid_shifts

OWN_AXIS = "bior3.1"
OTHER_AXES = "bior2.2"
WAVELETS = [tuple(OWN_AXIS if axis == component else OTHER_AXES for axis in range(3)) for component in range(3)]


class DivergenceFreePrior:
    """Divergence-free wavelets (Ong et al., Magn Reson Med 2015;73:828). Call it as prior(threshold, values).

    It shrinks float32 (3, ..., x, z, y) velocities, in place where it can, and returns them. Component a lies along
    array axis a. The threshold is the standard deviation of the noise to remove, in the velocities' unit. The divergent
    part is shrunk by it, not removed, because voxels cut by a wall are not divergence-free.

    Args:
        voxel_size: Along (x, z, y), in any one unit.
        levels: How many times the low band is split.
        free_weight: The divergence-free part's threshold, as a share of the other.
        firmness: 0 is soft thresholding, and 1 the garrote.
        seed: Of the grid's shifts.
    """

    def __init__(
        self,
        voxel_size: Sequence[float],
        levels: int = 2,
        *,
        free_weight: float = 0.0,
        firmness: float = 0.0,
        seed: int | Sequence[int] = 0,
    ) -> None:
        self.voxel = tuple(float(size / min(voxel_size)) for size in voxel_size)
        self.levels = levels
        self.free_weight = free_weight
        self.firmness = firmness
        self.shifts = grid_shifts(levels, seed)
        self._unit_thresholds: Array | None = None

    def __call__(self, threshold: float, values: Array) -> Array:
        backend = backend_of(values)
        values = backend.xp.ascontiguousarray(values, "f4")
        if self._unit_thresholds is None:
            unit = noise_levels(self.voxel, self.levels) * [*[self.free_weight] * 4, 1]
            self._unit_thresholds = backend.xp.asarray(unit.astype("f4"))
        thresholds = self._unit_thresholds * float(threshold)
        fields = values.reshape(3, -1, *values.shape[-3:])
        shifts = next(self.shifts)

        def shrink_batch(part: slice) -> None:
            components = [fields[a, part] for a in range(3)]
            for component, size in zip(components, self.voxel, strict=True):
                if size != 1:
                    component /= size
            self._shrink(backend, components, thresholds, shifts)
            for component, size in zip(components, self.voxel, strict=True):
                if size != 1:
                    component *= size

        backend.map(shrink_batch, batches(backend, fields.shape[1], 3 * fields[0, 0].size))
        return values

    def _shrink(self, backend: Backend, components: list[Array], thresholds: Array, shifts: list[list[int]]) -> None:
        volumes, *grid = components[0].shape
        if not shifts or min(grid) < SHORTEST_AXIS // 2:
            return
        halves = [(n + 1) // 2 for n in grid]
        bands = backend.xp.empty((3, 2, 2, 2, volumes, *halves), "f4")
        shrunk = backend.xp.empty(bands.shape, "f4")
        merges = [backend.split_volumes(one, WAVELETS[a], shifts[0], bands[a]) for a, one in enumerate(components)]
        backend.run("shrink_divergence", 7 * volumes, bands, shrunk, thresholds[0], float(self.firmness), *halves)
        shrunk[:, 0, 0, 0] = bands[:, 0, 0, 0]
        self._shrink(backend, [shrunk[a, 0, 0, 0] for a in range(3)], thresholds[1:], shifts[1:])
        for a, merge_back in enumerate(merges):
            merge_back(shrunk[a])


@cache
def noise_levels(voxel: tuple[float, ...], levels: int) -> np.ndarray:
    """(level, band, 5): what unit white noise leaves in each quantity that `shrink_divergence` thresholds."""
    length = 16 << levels
    table = np.zeros((levels, 8, 5))
    lows = dict.fromkeys((OWN_AXIS, OTHER_AXES), np.eye(length))
    for level in range(levels):
        rows = {name: pywt.dwt(low, name, mode="periodization", axis=0) for name, low in lows.items()}
        lows = {name: pair[0] for name, pair in rows.items()}
        gain = {name: [np.sum(band[0] ** 2) for band in pair] for name, pair in rows.items()}
        slope = np.sum((lows[OWN_AXIS][1] - lows[OWN_AXIS][0]) ** 2) / gain[OWN_AXIS][0] / 16
        for band in range(1, 8):
            high = np.array([band >> axis & 1 for axis in range(3)])
            gains = [[gain[WAVELETS[a][axis]][high[axis]] for axis in range(3)] for a in range(3)]
            variance = np.prod(gains, axis=1) / np.square(voxel)
            count = high.sum()
            spread = variance @ high * (1 - 1 / count)
            table[level, band] = np.sqrt([*variance, spread, variance @ np.where(high, 1, slope) / count**2])
    return table
