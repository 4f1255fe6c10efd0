"""Near the centre of k-space readouts crowd, so one small image explains them only if all is well with them."""

import math

import numpy as np

STRONGEST_COILS = 8  # the others add time, and little signal
WIDTH = 1.2  # fields of view: somewhat more than one, where arms may lie


def voxels_for(reach: float, axes: int, width: float = WIDTH) -> np.ndarray:
    """(voxel, axis) in fields of view, fine enough for samples within `reach` cells. Opposites are left out."""
    places = np.linspace(-width / 2, width / 2, 2 * math.ceil(reach * width + 0.99))
    voxels = np.stack(np.meshgrid(*[places] * axes), axis=-1).reshape(-1, axes)
    return np.asarray(voxels[(voxels[:, 0] > 0) & (np.linalg.norm(voxels, axis=1) < 0.725 * width)])


def strongest_coils(samples: np.ndarray) -> np.ndarray:
    """Of (point, coil) samples, in double precision."""
    samples = samples.astype("c16")
    return np.asarray(samples @ np.linalg.eigh(samples.conj().T @ samples)[1][:, -STRONGEST_COILS:])


class SmallImage:
    """Least squares at (point, axis) places in cells. Cosines and sines fit real and imaginary parts alike."""

    def __init__(self, points: np.ndarray, voxels: np.ndarray) -> None:
        from scipy.linalg import cho_factor  # slow to import, and only readouts need it

        self.voxels = voxels
        self.waves = self.waves_at(points)
        products = self.waves.T @ self.waves
        self._factors = cho_factor(products + 1e-6 * max(len(points), 1) * np.eye(len(products)), check_finite=False)

    def waves_at(self, points: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * points @ self.voxels.T
        return np.hstack([np.cos(angles), np.sin(angles)])

    def image_of(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        return np.asarray(cho_solve(self._factors, self.waves.T @ values, check_finite=False))

    def residual(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values - self.waves @ self.image_of(values))

    def misfit(self, values: np.ndarray) -> float:
        """The share of their energy that stays unexplained."""
        return float(np.linalg.norm(self.residual(values)) ** 2 / (np.linalg.norm(values) ** 2 + 1e-300))
