"""Objects and coils to scan. Arrays are (z, y, x), and coordinates run from -1 to 1."""

from typing import NamedTuple

import numpy as np

Shape = tuple[int, int, int]
# Centre (y, x), half-axes (y, x), brightness, fat fraction, R2* in 1/s. Later ones cover earlier ones.
_ORGANS = [
    (0.0, 0.0, 0.86, 0.8, 1.0, 0.9, 30),
    (0.0, 0.0, 0.76, 0.7, 0.55, 0.03, 28),
    (-0.25, -0.22, 0.36, 0.33, 0.7, 0.15, 55),
    (-0.3, 0.36, 0.17, 0.14, 0.85, 0.0, 20),
    (0.45, 0.02, 0.15, 0.17, 0.4, 0.55, 110),
    (0.2, 0.42, 0.14, 0.1, 0.95, 1.0, 35),
    (0.27, -0.4, 0.1, 0.12, 0.25, 0.3, 70),
    *((0.1, -0.12 + 0.08 * i, 0.05, 0.012 + 0.004 * i, 0.95, 0.0, 25) for i in range(5)),
]
_ARM = [(0.2, 0.96, 0.26, 0.2, 1.0, 0.9, 30), (0.2, 0.96, 0.18, 0.13, 0.55, 0.03, 28)]
_LIVER = 2  # its place in _ORGANS
_TRUNK_BETWEEN_ARMS = 0.85  # of its usual width


def coordinates(shape: Shape) -> list[np.ndarray]:
    return list(
        np.meshgrid(*[((np.arange(n) - n // 2) * 2 / n).astype("f4") for n in shape], indexing="ij", sparse=True)
    )


class Body(NamedTuple):
    water: np.ndarray
    fat: np.ndarray
    r2star: np.ndarray


class Vessel(NamedTuple):
    """The two (read, phase, slice) fields are divergence-free, and peak near 1."""

    lumen: np.ndarray
    along: np.ndarray
    swirl: np.ndarray


def _soften(volume: np.ndarray, width: float = 0.6) -> np.ndarray:
    from scipy import ndimage  # slow to import, and every command loads the applications

    return np.asarray(ndimage.gaussian_filter(volume.astype("f4"), width))


def body(
    shape: Shape,
    random: np.random.Generator,
    arms: bool = False,
    liver_r2star: float | None = None,
    liver_fat_percent: float | None = None,
) -> Body:
    """Water, fat and R2* of an asymmetric trunk with textured organs. The readout's ends cut through any arms."""
    organs: list[tuple[float, ...]] = list(_ORGANS)
    *outline, fraction, rate = organs[_LIVER]
    fraction = fraction if liver_fat_percent is None else liver_fat_percent / 100
    organs[_LIVER] = (*outline, fraction, rate if liver_r2star is None else liver_r2star)
    if arms:
        organs = [
            (y, x * _TRUNK_BETWEEN_ARMS, height, width * _TRUNK_BETWEEN_ARMS, *rest)
            for y, x, height, width, *rest in organs
        ]
        organs += [(y, side * x, *rest) for side in (-1, 1) for y, x, *rest in _ARM]
    z, y, x = coordinates(shape)
    taper = np.sqrt(np.clip(1 - (z / 0.9) ** 6, 1e-6, 1)) if shape[0] >= 8 else 1 + 0 * z
    maps = np.zeros((3, *shape), "f4")
    for centre_y, centre_x, half_y, half_x, brightness, fraction, rate in organs:
        inside = np.hypot((y - centre_y * taper) / half_y, (x - centre_x * taper) / half_x) < taper * (
            abs(z) < 0.9 if shape[0] >= 8 else 1
        )
        maps[:, inside] = np.array([[brightness * (1 - fraction)], [brightness * fraction], [rate]])
    texture = _soften(random.standard_normal(shape, "f4"), 1.5)
    texture = 1 + 0.06 * texture / texture.std()
    return Body(_soften(maps[0] * texture), _soften(maps[1] * texture), _soften(maps[2]))


def wrapping_phase(shape: Shape) -> np.ndarray:
    z, y, x = coordinates(shape)
    return np.asarray(5 * x + 4 * y * y + 2 * x * y + 2 * z + 2 * np.exp(-((x - 0.2) ** 2 + (y + 0.6) ** 2) / 0.04))


def field_ppm(shape: Shape) -> np.ndarray:
    z, y, x = coordinates(shape)
    return np.asarray(1.6 * x + 1.4 * y * y + 0.8 * z - 0.4)


def vessel(shape: Shape, voxel_mm: tuple[float, ...]) -> Vessel:
    """A ring-shaped vessel that the central slice cuts twice."""
    half = [n * size / 2 for n, size in zip(shape, voxel_mm, strict=True)]
    z, y, x = (axis * length for axis, length in zip(coordinates(shape), half, strict=True))
    reach = min(half[2], half[0]) if shape[0] >= 8 else half[2]
    ring = 0.42 * reach
    radius = 0.19 * min(reach, 2 * half[1])
    distance = np.hypot(x, z) + 1e-3
    outward = distance - ring
    profile = np.clip(1 - (outward**2 + y**2) / radius**2, 0, None)
    along = profile * np.stack(np.broadcast_arrays(-z / distance, 0 * y, x / distance))
    around = np.stack(np.broadcast_arrays(-y * x / distance, outward, -y * z / distance))
    swirl = 2.5 * profile * ring / distance / radius * around
    return Vessel(_soften(profile > 0), along.astype("f4"), swirl.astype("f4"))


def pulse(frames: int) -> np.ndarray:
    """A sharp systole with a peak of 1, then some backflow."""
    t = np.arange(frames) / frames
    wave = np.exp(-(((t - 0.2) / 0.09) ** 2)) - 0.2 * np.exp(-(((t - 0.5) / 0.12) ** 2)) + 0.02
    return np.asarray(wave / wave.max())


def coil_maps(shape: Shape, count: int) -> np.ndarray:
    """Loops on a ring around the object, in several rings for a volume; their root sum of squares is 1."""
    z, y, x = coordinates(shape)
    maps = np.empty((count, *shape), "c8")
    for i in range(count):
        angle = 2 * np.pi * i / count
        across = (y - 1.4 * np.cos(angle)).astype("f4") + 1j * (x - 1.4 * np.sin(angle)).astype("f4")
        level = z - (0.0, 0.9, -0.9)[i % 3] * (shape[0] > 1)
        maps[i] = across / abs(across) * np.exp(0.6j * level + 1j * i) / (abs(across) ** 2 + level**2)
    return np.asarray(maps / np.sqrt(sum(abs(one) ** 2 for one in maps)))


def surface_loops(shape: Shape, count: int) -> np.ndarray:
    """A row of overlapping loops in front of the body and one behind, of gain 1 at the centre.

    Unlike `coil_maps` they shade the image, their phase lags with depth, and every fixed combination has nulls.
    """
    z, y, x = coordinates(shape)
    per_row = -(-count // 2)
    maps = np.empty((count, *shape), "c8")
    for i in range(count):
        centre = (i // 2 + 0.5) / per_row * 2 - 1 + 1.25j * (-1) ** i
        level = z - 0.5 * (-1) ** (i // 2) * (shape[0] > 1)
        # The two wires that run along the body carry opposite currents.
        wires = [x + 1j * y - (centre + side * max(1.3 / per_row, 0.2)) for side in (-1, 1)]
        going, returning = (gap.conj() / (abs(gap) ** 2 + level**2) for gap in wires)
        maps[i] = (going - returning) * np.exp(1j * (i - 1.2 * abs(x + 1j * y - centre) ** 2))
    return np.asarray(maps / np.linalg.norm(maps[:, shape[0] // 2, shape[1] // 2, shape[2] // 2]))
