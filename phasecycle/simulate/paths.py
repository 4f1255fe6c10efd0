"""Spokes and spirals, as (shot, sample, axis) with kx, ky and perhaps kz in cycles per voxel."""

import math

import numpy as np

from gadgets.intake.noncartesian.trajectories import GOLDEN_DEGREES
from phasecycle.simulate.phantoms import Shape
from recon.backends import centred_fft
from recon.backends.threads import parallel_map
from recon.encodings.noncartesian.pattern import fourier_plan

GOLDEN_MEANS_3D = 0.465571, 0.682328  # Chan et al., Magn Reson Med 2009;61:354
TURNS_PER_ARM = 2  # of a spiral that meets Nyquist's limit; short arms keep fat sharp
DENSE_RADIUS = 0.06  # cycles per voxel


def nyquist_shots(kind: str, shape: Shape) -> float:
    size = max(shape[1:])
    return size / 2 / TURNS_PER_ARM if kind == "spiral" else np.pi / 2 * size * (shape[0] if kind == "radial_3d" else 1)


def shots(kind: str, shape: Shape, count: int, turn: int, oversampling: int) -> np.ndarray:
    """Those of the image that comes `turn` in the scan."""
    size = max(shape[1:])
    numbers = turn * count + np.arange(count)
    if kind == "spiral":
        angles = 2 * np.pi * np.arange(count) / count + 2 * turn * math.radians(GOLDEN_DEGREES)
        arms = np.exp(1j * angles)[:, None] * _arm(count, size, max(nyquist_shots(kind, shape) / count, 1))
        return np.stack([arms.real, arms.imag], axis=-1).astype("f4")
    if kind == "radial":
        turns = numbers * math.radians(GOLDEN_DEGREES)
        directions = np.stack([np.cos(turns), np.sin(turns)], axis=1)
    else:
        height = numbers * GOLDEN_MEANS_3D[0] % 1
        angles = 2 * np.pi * numbers * GOLDEN_MEANS_3D[1]
        across = np.sqrt(1 - height**2)
        directions = np.stack([across * np.cos(angles), across * np.sin(angles), height], axis=1)
    samples = size * oversampling
    return np.asarray(directions[:, None] * ((np.arange(samples) - samples // 2) / samples)[:, None], "f4")


def _arm(count: int, size: int, sparseness: float) -> np.ndarray:
    """Complex points, half a cell apart. Arms are one cell apart in the middle, and `sparseness` on average beyond."""
    radius = np.linspace(0, 0.5, 8 * size)
    gap = (1 + 2 * (sparseness - 1) * np.clip((radius - DENSE_RADIUS) / (0.5 - DENSE_RADIUS), 0, 1)) / size
    angle = 2 * np.pi * np.cumsum(radius[1] / (count * gap))
    length = np.cumsum(abs(np.diff(radius * np.exp(1j * angle), prepend=0)))
    steps = np.arange(0, length[-1], 0.5 / size)
    return np.asarray(np.interp(steps, length, radius) * np.exp(1j * np.interp(steps, length, angle)))


def sample(coil_images: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(partition, shot, coil, sample) of (coil, z, y, x) images, scaled as a unitary FFT."""
    axes = points.shape[2]
    parts = coil_images[:, None] if axes == 3 else centred_fft(coil_images, [1])

    def of_coil(images: np.ndarray) -> np.ndarray:
        plan = fourier_plan(points.reshape(-1, axes)[:, ::-1], images.shape[1:])
        return np.stack([plan.execute_adjoint(np.ascontiguousarray(image)) for image in images])

    samples = np.stack(parallel_map(of_coil, list(parts)), axis=1) / np.float32(math.sqrt(parts[0, 0].size))
    return np.ascontiguousarray(samples.reshape(*samples.shape[:2], *points.shape[:2]).swapaxes(1, 2))
