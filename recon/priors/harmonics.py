"""A cine changes smoothly in time, and its encodes differ in few places."""

from collections.abc import Callable, Sequence

import numpy as np

from recon.backends import Array, backend_of, batches

FASTEST_WEIGHT = 3  # of the threshold, for the highest harmonic


def shrink_harmonics(threshold: float, images: Array, axes: Sequence[int]) -> None:
    """In place: the garrote on the Fourier transform over the encodes and frames of (encode, set, frame, x, z, y).

    A coefficient is judged by the power of its neighbours along `axes` too, since a vessel's voxels pulse together.
    """
    backend = backend_of(images)
    xp = backend.xp
    speeds = 2 * abs(np.fft.fftfreq(images.shape[2]))
    least_powers = ((threshold * (1 + (FASTEST_WEIGHT - 1) * speeds)) ** 2 + 1e-30).tolist()

    def shrink(harmonic: int) -> None:
        coefficients = images[:, :, harmonic]
        power = coefficients.real**2 + coefficients.imag**2
        for axis in (axis for axis in axes if images.shape[axis] > 2):
            power = (power + xp.roll(power, 1, axis) + xp.roll(power, -1, axis)) / 3
        coefficients *= 1 - least_powers[harmonic] / xp.maximum(power, least_powers[harmonic])

    _transform(images, np.fft.fft)
    backend.map(shrink, range(len(speeds)))
    _transform(images, np.fft.ifft)


def _transform(images: Array, fft: Callable[..., np.ndarray]) -> None:
    """In place. Along such short axes, a product with the transform's matrix is much the faster."""
    backend = backend_of(images)
    encodes, sets, frames = images.shape[:3]
    courses = images.reshape(encodes, sets, frames, -1)
    over_encodes, over_frames = (
        backend.xp.asarray(fft(np.eye(n), norm="ortho").astype("c8")) for n in (encodes, frames)
    )

    def transform(voxels: slice) -> None:
        some = over_frames @ courses[..., voxels]
        courses[..., voxels] = (over_encodes @ some.reshape(encodes, -1)).reshape(some.shape)

    backend.map(transform, batches(backend, courses.shape[-1], encodes * sets * frames))
