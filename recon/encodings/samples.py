"""What Cartesian and non-Cartesian k-space have in common. The rest of the code asks only this.

Inside `recon`, volumes are (x, z, y) with the readout x first, so that each plane across it is contiguous.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import numpy as np

from recon.backends import Array, Backend, centred_fft, move
from recon.encodings.base import Encoding
from recon.errors import InputError
from recon.options import Options

if TYPE_CHECKING:
    from typing_extensions import Self

NEARLY_FULL = 0.7  # of what full sampling takes; an elliptical shutter leaves 0.79, and skipping lines 0.5 or so
FEWEST_FRAMES = 6  # fewer have no course in time to speak of
Box = tuple[slice, slice, slice]


class CalibrationData(NamedTuple):
    """(encode, coil, x, z, y) k-space, averaged over the frames."""

    centre: Array  # fully sampled
    wider: Array  # with its zero-filled surroundings
    stretch: tuple[float, ...]  # their field of view along each axis, over the image's
    ghost_share: float  # of their power, put there by motion between frames that measured different lines
    may_fold: bool = True  # spokes and spirals turn what lies outside into streaks instead
    by_planes: bool = False  # for a whole stack so thin that a kernel along z would wrap from face to face
    unknown: np.ndarray | None = None  # (x, z, y): cells of the centre that no sample tells of
    is_rough: bool = False  # with holes, or ghosts of few samples, so that a second calibration pays
    is_pooled: bool = False  # over the encodes, which are much alike


class _Questions(Protocol):
    is_cartesian: ClassVar[bool]
    suspects: ClassVar[str]  # of a poor fit

    @property
    def path_axes(self) -> list[int]: ...  # those along which a readout runs
    @property
    def slab_axis(self) -> int | None: ...  # along which it can be cut
    @property
    def has_separate_planes(self) -> bool: ...  # along that axis; partial Fourier couples them
    @property
    def sampled_share(self) -> float: ...
    @property
    def acceleration(self) -> float: ...  # roughly, and at no cost
    @property
    def noise_gain(self) -> float: ...  # the noise of a cell of k-space over that of a sample
    def valid_of(self, rows: np.ndarray) -> np.ndarray: ...
    def offsets(self) -> np.ndarray: ...  # (readout, Cartesian axis) from the centre of k-space
    def squared_distances(self, rows: np.ndarray | None = None) -> np.ndarray: ...
    def sample_span(self) -> tuple[int, int]: ...  # how many samples before and after its centre a readout reaches

    @classmethod
    def from_frames(cls, parts: Sequence[Any]) -> "Samples": ...  # of one shape, one after the other in time
    def as_arrays(self) -> tuple[np.ndarray, np.ndarray | None]: ...  # k-space and `coord`, as a caller gives them
    def describe(self) -> str: ...
    def flaw_with_one_coil(self) -> str: ...
    def slab(self, planes: np.ndarray) -> "Samples": ...
    def crop(self, box: Box) -> "Self": ...
    def dense_centre(self, encodes: list[int]) -> Array: ...  # (encode, coil, x, z, y) of the cells that all have
    def calibration_data(self) -> CalibrationData: ...
    def brightness(self, mixing: Array, region: CalibrationData | None) -> float: ...
    def encode(self, mixing: Array, maps: Array, noise: float, may_compress: bool) -> Encoding: ...


@dataclass(frozen=True)
class Samples(_Questions):
    data: Array  # (readout, coil, sample) complex64
    lines: np.ndarray  # (readout, 4): encode, frame, partition, and the line or the path
    valid: np.ndarray  # which samples were measured; `valid_of` reads it
    shape: tuple[int, int, int, int, int]  # encodes, frames, x, z, y; the centre is at N // 2

    @property
    def coils(self) -> int:
        return int(self.data.shape[1])

    @property
    def grid(self) -> tuple[int, int, int]:
        return self.shape[2:]

    def to(self, backend: Backend) -> "Samples":
        return replace(self, data=move(self.data, backend)) if self.is_cartesian else self

    def corrected(self, options: Options) -> "Samples":
        """The samples corrected for gradient delays and for phase errors between spokes, where they have any."""
        return self

    def central_plane(self) -> np.ndarray | None:
        """On the host, the (coil, x, y) k-space of one image's middle slice, if that would show no aliasing.

        It is scaled so that its mean power of noise is a measured sample's.
        """
        return None

    def low_resolution(self, size: int) -> tuple["Self", list[np.ndarray], float]:
        """The centre alone, the positions of its voxels on the full grid, and how much brighter its image is."""
        centre = self.crop(self.central_box(size))
        positions = [(np.arange(m) - m // 2) * n / m + n // 2 for m, n in zip(centre.grid, self.grid, strict=True)]
        return centre, positions, math.sqrt(math.prod(self.grid) / math.prod(centre.grid))

    def central_box(self, size: int) -> Box:
        x, z, y = (middle(n, size) for n in self.grid)
        return x, z, y


def middle(length: int, size: int) -> slice:
    size = min(size, length)
    return slice(length // 2 - size // 2, length // 2 - size // 2 + size)


def image_level(centre: Array, grid: tuple[float, ...], filled: float) -> float:
    """The root mean square of a low-resolution image, weighted by its own power so that air does not count."""
    power = (abs(centred_fft(centre, (2, 3, 4), inverse=True)).astype("f8") ** 2).sum(axis=1)
    total = float(power.sum())
    if total == 0:
        raise InputError(
            "The centre of k-space holds no imaging data; check the line counters and the header's centre."
        )
    return math.sqrt(float((power**2).sum()) / total * math.prod(centre.shape[2:]) / math.prod(grid) / filled)
