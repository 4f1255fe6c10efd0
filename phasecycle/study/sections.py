"""Where a region meets the images. The report's geometry.js does the same, and a test holds them together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from phasecycle.export.series import Series
from phasecycle.study.regions import LabelImage, Shape
from recon.errors import InputError

MOST_TILT = math.cos(math.radians(5))  # of a disc on a 2D slice; its area is then right to 0.4 %
SAME = 1e-3  # of a voxel, and in radians: what rounding leaves between a disc and the slice that it lies in
NUDGE = 1e-6  # pixels or mm, so that rounding never decides about a voxel on an edge
CUT = "the region reaches beyond the images"
MOST_STEPS = 60  # from the centre of an oblique disc to its rim


@dataclass(frozen=True)
class Section:
    """Points on one plane, each interpolated from its taps: flat indices into (slice, y, x)."""

    taps: np.ndarray  # (point, tap)
    weights: np.ndarray  # (point, tap)
    area_mm2: float  # of each point
    normal: np.ndarray
    slice: int  # whose axes the velocities follow
    voxels: np.ndarray  # those that a map is averaged over
    is_cut: bool = False  # by the edge of the images
    present: np.ndarray = field(default_factory=lambda: np.ones((1, 1), bool))  # (frame or 1, point or 1)


class Grid:
    """The voxels of a series."""

    def __init__(self, series: Series) -> None:
        self.shape = (series.shape[3], *series.first.pixels.shape)
        self.slices = [series.affine([z]) for z in range(series.shape[3])]  # each from (x, y, thickness) to LPS
        self.volume = series.volume_affine

    def normal(self, z: int) -> np.ndarray:
        return np.asarray(self.slices[z][:3, 2] / np.linalg.norm(self.slices[z][:3, 2]))

    def in_slice(self, z: int, inside: np.ndarray, sign: float = 1.0) -> Section:
        """The pixels that a ([frame,] y, x) mask marks."""
        inside = inside.reshape(-1, math.prod(self.shape[1:]))
        pixels = np.flatnonzero(inside.any(axis=0))
        voxels = z * inside.shape[1] + pixels
        area = float(np.linalg.norm(np.cross(*self.slices[z][:3, :2].T)))
        ones = np.ones((len(voxels), 1))
        return Section(voxels[:, None], ones, area, sign * self.normal(z), z, voxels, present=inside[:, pixels])

    def places(self, z: int) -> np.ndarray:
        """(y, x, 3): the centres of a slice's voxels."""
        y, x = np.indices(self.shape[1:])[..., None]
        return np.asarray(x * self.slices[z][:3, 0] + y * self.slices[z][:3, 1] + self.slices[z][:3, 3])


def sections_of_shapes(shapes: Sequence[Shape], grid: Grid) -> list[Section]:
    """Shapes on one slice are joined. Raises `InputError` if one of them misses the images."""
    masks: dict[int, np.ndarray] = {}
    signs: dict[int, float] = {}
    cut = set()
    oblique = []
    for shape in shapes:
        z, depth = _nearest_slice(shape, grid)
        facing = float(np.dot(shape.normal, grid.normal(z))) if shape.normal else 1.0
        lies_in_slice = not shape.normal or (depth < SAME and abs(facing) > math.cos(SAME))
        if grid.volume is not None and not lies_in_slice:
            oblique.append(_oblique(shape, grid))
            continue
        if depth > 0.5 + SAME:
            raise InputError("the region lies in none of the slices", remedy="give it in patient coordinates (LPS, mm)")
        if abs(facing) < MOST_TILT:
            raise InputError("the disc is tilted against slices that make no volume", remedy="leave its normal out")
        inside = _inside_outline(shape, grid, z) if shape.outline_mm else _inside_disc(shape, grid, z)
        masks[z] = masks.get(z, False) | inside
        signs.setdefault(z, math.copysign(1, facing))
        if _passes_the_edge(shape, grid, z):
            cut.add(z)
    sections = [replace(grid.in_slice(z, masks[z], signs[z]), is_cut=z in cut) for z in sorted(masks)] + oblique
    if not all(len(section.voxels) for section in sections):
        raise InputError("the region holds the centre of no voxel", remedy="check its size and its place (LPS, mm)")
    return sections


def _on_grid(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return np.asarray((points - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T)


def _nearest_slice(shape: Shape, grid: Grid) -> tuple[int, float]:
    """And how far from its middle the shape reaches, in thicknesses."""
    points = np.array(shape.outline_mm or [shape.center_mm])
    depths = np.array([abs(_on_grid(points, affine)[:, 2]).max() for affine in grid.slices])
    # Slices of several orientations may cross at the centre.
    tilted = [bool(shape.normal) and abs(np.dot(shape.normal, grid.normal(z))) < MOST_TILT for z in range(len(depths))]
    z = int(np.argmin(np.round(depths, 4) + tilted))
    return z, float(depths[z])


def _passes_the_edge(shape: Shape, grid: Grid, z: int) -> bool:
    """As far as the centres of the next pixels would be."""
    points = _on_grid(np.array(shape.outline_mm or [shape.center_mm]), grid.slices[z])[:, :2]
    reach = shape.radius_mm / np.linalg.norm(grid.slices[z][:3, :2], axis=0)
    return bool((points - reach < -1 + SAME).any() or (points + reach > np.array(grid.shape[:0:-1]) - SAME).any())


def _from_axis(places: np.ndarray, shape: Shape, normal: np.ndarray) -> np.ndarray:
    offsets = places - shape.center_mm
    return np.asarray(np.linalg.norm(offsets - (offsets @ normal)[..., None] * normal, axis=-1))


def _inside_disc(shape: Shape, grid: Grid, z: int) -> np.ndarray:
    return _from_axis(grid.places(z), shape, grid.normal(z)) <= shape.radius_mm + NUDGE


def _inside_outline(shape: Shape, grid: Grid, z: int) -> np.ndarray:
    """The pixels from whose centres a ray crosses the outline an odd number of times."""
    corners = _on_grid(np.array(shape.outline_mm), grid.slices[z])[:, :2]
    y = np.arange(grid.shape[1]) + NUDGE
    x = np.arange(grid.shape[2]) + NUDGE / math.pi
    inside = np.zeros(grid.shape[1:], bool)
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        rows = np.flatnonzero((y0 > y) != (y1 > y))
        inside[rows] ^= (x0 + (y[rows] - y0) * (x1 - x0) / (y1 - y0))[:, None] > x
    return inside


def _oblique(shape: Shape, grid: Grid) -> Section:
    """Points half a voxel apart. Linear interpolation would lose 3 % of a peak, so it is cubic."""
    assert grid.volume is not None
    normal = np.array(shape.normal)
    sizes = np.array(grid.shape[::-1])
    across = np.cross(normal, np.eye(3)[np.round(abs(normal), 6).argmin()])
    across /= np.linalg.norm(across)
    step = max(np.linalg.norm(grid.volume[:3, :3], axis=0).min() / 2, shape.radius_mm / MOST_STEPS)
    i, j = (np.indices((2 * MOST_STEPS + 1,) * 2) - MOST_STEPS) * step
    inside = np.hypot(i, j) <= shape.radius_mm + NUDGE
    places = shape.center_mm + i[inside, None] * across + j[inside, None] * np.cross(normal, across)
    points = _on_grid(places, grid.volume) + NUDGE
    within = ((points >= -0.5) & (points < sizes - 0.5)).all(axis=1)
    points = points[within]
    strides = np.cumprod([1, *sizes[:2]])
    near = np.floor(points)[..., None] + np.arange(-1, 3)  # (point, axis, 4)
    x, y, z = (np.clip(near, 0, sizes[:, None] - 1).astype(int) * strides[:, None]).swapaxes(0, 1)
    taps = x[:, :, None, None] + y[:, None, :, None] + z[:, None, None, :]
    weights = np.einsum("pa,pb,pc->pabc", *_cubic(near - points[..., None]).swapaxes(0, 1))
    nearest = np.unique(np.floor(points + 0.5).astype(int), axis=0)
    centres = nearest @ grid.volume[:3, :3].T + grid.volume[:3, 3]
    voxels = nearest[_from_axis(centres, shape, normal) <= shape.radius_mm + NUDGE] @ strides
    return Section(taps.reshape(-1, 64), weights.reshape(-1, 64), float(step**2), normal, 0, voxels, not within.all())


def _cubic(offsets: np.ndarray) -> np.ndarray:
    """The Catmull-Rom kernel."""
    d = abs(offsets)
    return np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2)


def sections_of_labels(image: LabelImage, grid: Grid) -> dict[str, list[Section]]:
    """By label. Each voxel takes the label at its centre, so one that misses them all has no section."""
    found: dict[int, list[Section]] = {label: [] for label in np.unique(image.labels).tolist() if label}
    for z in range(grid.shape[0]):
        points = np.floor(_on_grid(grid.places(z), image.affine) + 0.5 + SAME).astype(int)
        within = ((points >= 0) & (points < image.labels.shape[:3])).all(axis=-1)
        labels = np.zeros((image.labels.shape[3], *grid.shape[1:]), "i4")
        labels[:, within] = image.labels[tuple(points[within].T)].T
        for label in np.unique(labels[labels != 0]).tolist():
            found[label].append(grid.in_slice(z, labels == label))
    return {str(label): sections for label, sections in found.items()}
