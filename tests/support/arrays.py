"""Objects, coils and k-space for tests, made with NumPy alone. Arrays end in ([z,] y, x)."""

import numpy as np
from scipy import ndimage

FAT_PPM = np.array([0.60, -0.39, -1.94, -2.60, -3.40, -3.80])
FAT_SHARES = np.array([0.048, 0.039, 0.004, 0.128, 0.693, 0.087])


def axes_of(shape):
    return np.meshgrid(*[(np.arange(n) - n // 2) / (n / 2) for n in shape], indexing="ij")


def transform(array, dimensions, inverse=False):
    axes = tuple(range(-dimensions, 0))
    fft = np.fft.ifftn if inverse else np.fft.fftn
    return np.fft.fftshift(fft(np.fft.ifftshift(array, axes), axes=axes, norm="ortho"), axes)


def gaussian(random, shape, sigma=1.0):
    return (sigma * np.sqrt(0.5) * (random.normal(size=shape) + 1j * random.normal(size=shape))).astype("c8")


def blobs(shape, blur=0.8):
    """An object with no symmetry."""
    *z, y, x = axes_of(shape)
    z = z[0] if z else 0
    body = 0.6 * (x**2 + y**2 + z**2 / 2 < 0.62)
    body += 0.4 * ((x - 0.3) ** 2 + (y + 0.25) ** 2 + (z - 0.3) ** 2 / 4 < 0.06)
    body -= 0.35 * ((abs(x + 0.3) < 0.2) & (abs(y - 0.3) < 0.1)) * (body > 0)
    return ndimage.gaussian_filter(body, blur)


def contained(shape, blur=0.8):
    """A volume that, unlike `blobs`, ends before the faces of the slab."""
    return np.pad(blobs((shape[0] - 6, *shape[1:]), blur), [(3, 3), (0, 0), (0, 0)])


def with_phase(magnitude, strength=1.0):
    *_, y, x = axes_of(magnitude.shape)
    return magnitude * np.exp(1j * strength * (2 * x + 1.5 * y * y + y))


def coils(shape, count=4):
    *z, y, x = axes_of(shape)
    z = z[0] if z else 0
    maps = []
    for i in range(count):
        a, b, c = np.cos(2 * np.pi * i / count + 0.5), np.sin(2 * np.pi * i / count + 0.5), (-1) ** i * 0.8
        maps.append(np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 1.5 + 1j * (i + 0.7 * (a * y - b * x))))
    return np.array(maps) / np.linalg.norm(maps, axis=0)


def kspace_of(images, dimensions=2, count=4, noise=0.002, seed=0):
    """(..., coil, [z,] y, x)"""
    coil_images = np.expand_dims(images, -dimensions - 1) * coils(images.shape[-dimensions:], count)
    return transform(coil_images, dimensions).astype("c8") + gaussian(
        np.random.default_rng(seed), coil_images.shape, noise
    )


def every(step, count, centre=16):
    """Every step-th line, and a full centre."""
    k = np.arange(count) - count // 2
    return (k % step == 0) | (abs(k + 0.5) < centre / 2)


def scattered(shape, share, centre, seed=0):
    """(..., z, y): random lines, and a full centre."""
    z, y = (abs(np.arange(n) - n // 2 + 0.5) < centre / 2 for n in shape[-2:])
    return (np.random.default_rng(seed).random(shape) < share) | np.outer(z, y)


def decibels(image, truth):
    """Inside the object, whatever the scale."""
    inside = truth > 0.1 * truth.max()
    got, wanted = np.reshape(image, truth.shape)[inside].astype(float), truth[inside]
    return 10 * np.log10(truth.max() ** 2 / np.mean((got * wanted.sum() / got.sum() - wanted) ** 2))


def relative_error(got, wanted):
    return np.linalg.norm(np.ravel(got - wanted)) / np.linalg.norm(np.ravel(wanted))


def dixon_phantom(te_ms, shape=(64, 60), field_t=3.0, field_hz=150, rate=40.0, single_peak=False):
    """Echo images, the fat fraction in percent, the field in Hz, and where these are flat enough to score."""
    *_, y, x = axes_of(shape)
    body = np.hypot(x, y) < 0.85
    fraction = np.select(
        [np.hypot(x, y) > 0.66, np.hypot(x - 0.28, y) < 0.2, np.hypot(x + 0.25, y - 0.2) < 0.2], [0.95, 0.25, 0.7], 0.02
    )
    field = field_hz * (x + 0.6 * y * y - 0.1)
    ppm, shares = (np.array([-3.4]), np.ones(1)) if single_peak else (FAT_PPM, FAT_SHARES)
    echoes = [
        with_phase(
            body * (1 - fraction + fraction * (shares @ np.exp(2j * np.pi * t * ppm * 42.577478 * field_t))), 0.5
        )
        * np.exp(t * (2j * np.pi * field - rate))
        for t in np.array(te_ms) / 1e3
    ]
    flat = ndimage.binary_erosion(body, border_value=1) & (
        ndimage.maximum_filter(fraction, 3) == ndimage.minimum_filter(fraction, 3)
    )
    return np.array(echoes), 100 * fraction, field, flat


def pipe_phantom(shape, direction, radius=0.3):
    """A straight vessel along a (z, y, x) direction in static tissue: the magnitude, and a flow profile with peak 1."""
    points = np.stack(axes_of(shape), axis=-1)
    direction = np.array(direction) / np.linalg.norm(direction)
    across = np.linalg.norm(points - (points @ direction)[..., None] * direction, axis=-1)
    body = (points**4).sum(axis=-1) < 0.6
    return body * np.where(across < radius, 1.0, 0.55), body * np.clip(1 - (across / radius) ** 2, 0, None)


def falling_density(shape, acceleration, centre=0, seed=0):
    """(..., z, y): random lines that thin out from the middle. Only the `centre` is sure to be among them."""
    z, y = axes_of(shape[-2:])
    score = (
        np.random.default_rng(seed).gumbel(size=shape) - (z**2 + y**2) / 0.32 + 99 * scattered(shape[-2:], 0, centre)
    )
    return score > np.quantile(score, 1 - 1 / acceleration, axis=(-2, -1), keepdims=True)


def pulsing_pipe(shape, frames, acceleration, eddies=0.0, radius=0.3):
    """(frame, encode, coil, z, y, x) k-space at a VENC of 100, the velocity along z, and the lumen."""
    magnitude, profile = pipe_phantom(shape, (1, 0, 0), radius) if shape[0] > 1 else _pipe_in_a_slice(shape, radius)
    truth = np.multiply.outer(15 + 65 * np.sin(np.pi * np.arange(frames) / frames) ** 6, profile)
    moments = np.array([0, 0, 0, 1] if shape[0] > 1 else [0, 1])[:, None, None, None]
    _, y, x = axes_of(shape)
    phases = moments * (np.pi / 100 * truth[:, None] + eddies * (1 + y - 0.5 * x))
    kspace = kspace_of(with_phase(magnitude) * np.exp(1j * phases), 3, count=8, noise=0.02)
    mask = falling_density((frames, len(moments), 1, *shape[:2]), acceleration, centre=2)
    return kspace * mask[..., None], truth, profile > 0.1


def _pipe_in_a_slice(shape, radius):
    return (volume[1:2] for volume in pipe_phantom((2, *shape[1:]), (1, 0, 0), radius))
