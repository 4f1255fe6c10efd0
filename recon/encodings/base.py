"""What the solver and the applications ask of a data term, whatever the sampling."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from recon.backends import Array, Backend, backend_of, batches, move

SHORTEST_INCOHERENT_AXIS = 16  # a shorter one has too few places to spread an alias over
FAINTEST_SIDE_LOBE = 1e-4  # a mask that varies along one axis alone has none off that axis
HIGHEST_SIDE_LOBE = 0.25  # of the point-spread function; regular patterns reach 0.5 and more
REGULAR_SIDE_LOBE = 0.6  # beside a full centre
NEAR_PEAK = 1 / 8  # of the field of view: what lies nearer is blur, and no alias
ONE_SIDED = 0.15  # 7/8 partial Fourier leans by 0.28
SPARSE = 5.5  # the acceleration beyond which neither the coils nor one image's own sparsity are enough
DENSE_TRAJECTORY = 0.4  # of k-space: half the disc that spokes can fill


class Pace(NamedTuple):
    window: int  # iterations between two checks of convergence. A solve takes three windows or more
    fading: float  # what each iteration leaves of the thresholds' head start


STEADY = Pace(8, 0.8)
BRISK = Pace(4, 0.7)


@dataclass(eq=False)
class Encoding:
    """A = coil maps, Fourier transform and sampling. Images are (encode, set, frame, x, z, y); a set is one of maps."""

    maps: Array  # (set, coil, x, z, y) of at most unit norm
    mask: np.ndarray  # (encode, frame, x or 1, z or 1, y), centred at N // 2: how fully each cell is sampled
    adjoint: Array  # A^H y
    noise: float
    _: KW_ONLY
    stacked: bool = False  # z counts separate slices, and is not Fourier encoded
    sample_sums: Array = None  # (2, encode, frame, x, slice or 1): the energy and number of each plane's samples
    kernel: np.ndarray | None = None  # off the grid: the transform of the point-spread function, on a padded grid
    # (set, 1, x, z, y): how much of each set's image the coils see; by default, as `maps` tell. Where a set fades out,
    # the samples hardly constrain its image, so results must be weighted by this.
    set_gains: Array = None
    # Off the grid: for (part, tick) shares of the samples, each encode's data term with those parts as its encodes.
    split_in_time: Callable[[np.ndarray], list["Encoding"]] | None = None

    def __post_init__(self) -> None:
        self.backend: Backend = backend_of(self.maps)
        self.grid: tuple[int, int, int] = self.maps.shape[2:]
        self.image_axes = (-3, -1) if self.stacked else (-3, -2, -1)
        self.sampled_share = float(self.mask.mean())
        self.set_gains = set_gains(self.maps) if self.set_gains is None else self.set_gains

    def to(self, backend: Backend) -> "Encoding":
        arrays = "maps", "adjoint", "sample_sums", "set_gains"
        return replace(
            self, **{name: move(array, backend) for name in arrays if (array := getattr(self, name)) is not None}
        )

    @cached_property
    def is_incoherent(self) -> bool:
        """Whether samples are left out along both phase-encode axes, which spreads the aliases as thin as noise."""
        return self.is_cartesian and not self.stacked and has_incoherent_aliases(self.mask)

    @cached_property
    def is_one_sided(self) -> bool:
        """Whether the samples lean to one side along some axis, as partial Fourier makes them."""
        for axis in (2, 3, 4):
            profile = self.mask.sum(axis=tuple(other for other in range(5) if other != axis))
            profile = profile[1 - len(profile) % 2 :]  # an even axis's first cell has no twin
            k = np.arange(len(profile)) - len(profile) // 2
            if abs(profile @ k) > ONE_SIDED * (profile @ abs(k)):
                return True
        return False

    @property
    def is_regular(self) -> bool:
        """Whether tissue folds only from half a field of view away, as at 2x or 2 x 2. Coils unfold that at once."""
        if not self.is_cartesian or self.is_one_sided:
            return False
        spread, distances = _point_spread(self.mask, self.stacked)
        is_lobe = (spread > HIGHEST_SIDE_LOBE) & (distances > NEAR_PEAK)
        return bool(is_lobe.any() and distances[is_lobe].min() > 0.45 and spread[is_lobe].max() > REGULAR_SIDE_LOBE)

    @property
    def is_cartesian(self) -> bool:
        return self.kernel is None

    @property
    def is_sparse(self) -> bool:
        """Whether the frames, encodes or echoes need each other to unfold. Spokes can fill only a disc."""
        return self.sampled_share * SPARSE < (1 if self.is_cartesian else 2 * DENSE_TRAJECTORY)

    @property
    def has_dense_trajectory(self) -> bool:
        """Whether a volume has so many spokes or spirals that they leave only faint streaks."""
        return not self.is_cartesian and self.grid[1] > 1 and not self.stacked and self.sampled_share > DENSE_TRAJECTORY

    @property
    def has_little_to_unfold(self) -> bool:
        return self.has_dense_trajectory or (self.is_cartesian and self.sampled_share == 1)

    def pace(self, is_joint: bool) -> Pace:
        """Echoes or frames that share their unknowns settle sooner, unless they are sparse."""
        if self.has_little_to_unfold:
            return Pace(2, 0.3)
        is_joint = is_joint and not self.is_sparse
        is_joint_cine = is_joint and self.mask.shape[1] > 1
        is_slice = self.stacked or self.grid[1] == 1  # a volume on a k-t lattice needs the longer windows
        if is_joint_cine and (is_slice or self.is_incoherent):
            return Pace(3, 0.6)
        return BRISK if self.is_incoherent or (is_joint and not is_joint_cine and self.is_regular) else STEADY

    @cached_property
    def _step(self) -> Callable[[Array, Array], None]:
        # A^H A is a convolution: it needs no shifts, and no FFT along an axis where its kernel is constant.
        kernel = np.fft.ifftshift(self.mask, self.image_axes) if self.kernel is None else self.kernel
        for axis in self.image_axes:
            first = np.take(kernel, [0], axis)
            if kernel.shape[axis] <= self.grid[axis] and (kernel == first).all():
                kernel = first
        axes = tuple(axis + 3 for axis in self.image_axes if kernel.shape[axis] > 1)
        return self.backend.data_step(self.maps, kernel, axes) if axes else _step_by_voxels(self.maps, kernel)

    def descend(self, images: Array) -> None:
        """One unit gradient step on the data term, in place: images += A^H (y - A images)."""
        self._step(images, self.adjoint)

    def normal(self, images: Array) -> Array:
        """A^H A images."""
        stepped = images.copy()
        self.descend(stepped)

        def subtract(planes: slice) -> None:
            own = (..., planes, slice(None), slice(None))
            self.backend.xp.subtract(self.adjoint[own], stepped[own] - images[own], out=stepped[own])

        self.backend.map(subtract, batches(self.backend, self.grid[0], images.size // self.grid[0]))
        return stepped

    def products(self, first: Array, second: Array) -> Array:
        """The real inner products of images, plane by plane as in `sample_sums`."""
        sums = (first.real * second.real + first.imag * second.imag).astype("f8").sum(axis=(1, 5))
        return sums if self.stacked else sums.sum(axis=-1, keepdims=True)

    def with_samples(self, adjoint: Array, added_energy: Array) -> "Encoding":
        """The same sampling of other values."""
        changed = copy(self)  # it shares the data step
        changed.adjoint = adjoint
        changed.sample_sums = self.sample_sums.copy()
        changed.sample_sums[0] += added_energy
        return changed

    def temporal_average(self, across_encodes: bool = False) -> Array:
        """A first guess in which every frame borrows the samples it lacks from the others, and perhaps every encode."""
        if self.mask.shape[1] == 1 and not across_encodes:
            return self.adjoint
        total = self.adjoint.sum(axis=2, keepdims=True)
        counts = self.mask.sum(axis=1, keepdims=True)
        if across_encodes:
            total = total.sum(axis=0, keepdims=True)
            counts = counts.sum(axis=0, keepdims=True)
        counts = np.fft.ifftshift(counts, self.image_axes)[:, None]
        spectrum = self.backend.fft(total, self.image_axes)
        # The coils blur k-space, so a lone sample's neighbours hold signal too: limit the gain there.
        spectrum /= self.backend.xp.asarray(np.maximum(counts, max(1, counts.mean())).astype("f4"))
        mean = self.backend.fft(spectrum, self.image_axes, inverse=True)
        return self.backend.xp.broadcast_to(mean, self.adjoint.shape)


def _step_by_voxels(maps: Array, kernel: np.ndarray) -> Callable[[Array, Array], None]:
    """Under full sampling the transforms cancel, and A^H A is the overlap of the sets of coil maps in each voxel."""
    backend = backend_of(maps)
    overlaps: Array = sum(coil.conj()[:, None] * coil for coil in maps.swapaxes(0, 1))  # (set, set, x, z, y)
    is_measured = backend.xp.asarray(kernel[:, None].astype("f4"))

    def step(images: Array, adjoint: Array) -> None:
        def step_planes(planes: slice) -> None:
            part = images[..., planes, :, :]
            normal = sum(overlaps[:, other, None, planes] * part[:, other, None] for other in range(len(maps)))
            part += adjoint[..., planes, :, :] - (normal if kernel.min() == 1 else normal * is_measured)

        backend.map(step_planes, batches(backend, maps.shape[2], images[..., 0, :, :].size, 50_000))

    return step


def has_incoherent_aliases(mask: np.ndarray) -> bool:
    """Of an `Encoding`'s mask. Patterns that repeat, as in parallel imaging, fold whole images onto each other."""
    if min(mask.shape[3:]) < SHORTEST_INCOHERENT_AXIS:
        return False
    spread, distances = _point_spread(mask, stacked=False)
    return bool(spread[distances > NEAR_PEAK].max() < HIGHEST_SIDE_LOBE and spread[1:, 1:].max() > FAINTEST_SIDE_LOBE)


def _point_spread(mask: np.ndarray, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """That of the first image over (z, y), and each place's distance from the peak, in fields of view."""
    spread = abs(np.fft.fft2(mask[0, 0, mask.shape[2] // 2, : 1 if stacked else None]))
    z, y = (abs(np.fft.fftfreq(n)) for n in spread.shape)
    return spread / (spread[0, 0] or 1), np.maximum(z[:, None], y)


def set_gains(maps: Array) -> Array:
    return backend_of(maps).xp.sqrt(sum(abs(coil) ** 2 for coil in maps.swapaxes(0, 1)))[:, None]


def stack_slices(slices: Sequence[Encoding]) -> Encoding:
    """Join 2D slices along z so that they are solved together."""
    if len(slices) == 1:
        return slices[0]
    xp = slices[0].backend.xp
    nx, _, ny = slices[0].grid
    sets, coils = (max(part.maps.shape[axis] for part in slices) for axis in (0, 1))
    encodes, frames = slices[0].mask.shape[:2]
    maps = xp.zeros((sets, coils, nx, len(slices), ny), "c8")
    adjoint = xp.zeros((encodes, sets, frames, nx, len(slices), ny), "c8")
    for z, part in enumerate(slices):
        maps[: len(part.maps), : part.maps.shape[1], :, z : z + 1] = part.maps
        adjoint[:, : len(part.maps), :, :, z : z + 1] = part.adjoint
    mask = np.concatenate(np.broadcast_arrays(*(part.mask for part in slices)), axis=3)
    noise = float(np.median([part.noise for part in slices]))
    sums = [part.sample_sums for part in slices]
    kernels = [part.kernel for part in slices if part.kernel is not None]
    kernel = np.concatenate(kernels, axis=3) if kernels else None
    splits = [part.split_in_time for part in slices if part.split_in_time]

    def split(shares: np.ndarray) -> list[Encoding]:
        return [stack_slices(parts) for parts in zip(*(one(shares) for one in splits), strict=True)]

    more = {"sample_sums": xp.concatenate(sums, axis=-1), "kernel": kernel, "split_in_time": split if splits else None}
    return Encoding(maps, mask, adjoint, noise, stacked=True, **more)
