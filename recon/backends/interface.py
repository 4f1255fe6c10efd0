"""What each back end offers."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from recon.generics import Value

Array = Any  # a NumPy or CuPy array
Maps = dict[str, Array]  # by role
Merge = Callable[[Array], None]  # rebuilds some volumes, in place, from their wavelet bands


class Level(NamedTuple):
    """One split of a wavelet transform's low band."""

    axes: list[int]  # counted from the end
    shifts: list[int]  # of its grid, along x, z and y
    threshold: float


class Pencils(NamedTuple):
    """How an (x, z, y) volume falls into bundles of whole lines along y."""

    nx: int
    nz: int
    ny: int
    wide_x: int
    wide_z: int
    shift_x: int
    shift_z: int


class Taps(NamedTuple):
    """How samples are spread over the cells of one axis of k-space, which is unshifted and wraps round."""

    first: np.ndarray  # int32 (sample,): the first cell that each reaches
    weights: np.ndarray  # complex64 (sample, tap)


# From (plane, sample, coil) values, their taps along x, z and y, and how many belong to each image in turn.
Combine = Callable[[Array, Sequence[Taps], np.ndarray], Array]
GPU_BATCH = 64  # times the CPU's: enough to fill a card, and still small beside its memory


class Backend(Hashable, Protocol):
    xp: Any  # numpy or cupy
    name: str

    def run(self, kernel: str, count: int, *arguments: Any) -> None:
        """Run a named kernel over `count` items. Arrays are contiguous; the kernel sees them flat.

        Tuples group what belongs together. The CUDA kernel takes their members one by one.
        """

    def upload(self, values: np.ndarray) -> Array:
        """A host array of any size, on this device."""

    def fft(self, array: Array, axes: Sequence[int], inverse: bool = False) -> Array:
        """Unitary FFT, without shifts."""

    def invert_positive(self, matrices: Array) -> Array:
        """The inverses of float32 (matrix, n, n) positive definite ones."""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply a function to independent items, at once where that helps."""

    def data_step(self, maps: Array, kernel: np.ndarray, axes: tuple[int, ...]) -> Callable[[Array, Array], None]:
        """Return step(images, adjoint), which adds adjoint - A^H A images to the images.

        `kernel` (encode, frame, x, z, y) multiplies the coil images' FFT along `axes`, for which they are padded with
        zeros to its size. Along any other axis it has their length, or 1.
        """

    def combiner(self, maps: Array, cells: tuple[int, ...]) -> Combine:
        """Return the adjoint of the coil maps and the FFT, unscaled, which gives (image, set, x, z, y).

        K-space has so many `cells` along x, z and y, and images are the start of its transform. An axis of one cell
        is not transformed: each plane across it has samples of its own.
        """

    def shrink_wavelets(self, volumes: Array, wavelet: str, levels: Sequence[Level], firmness: float) -> None:
        """Shrink the detail bands of (volume, x, z, y) values, in place."""

    def split_volumes(self, volumes: Array, wavelets: tuple[str, ...], shifts: Sequence[int], bands: Array) -> Merge:
        """Fill the eight (2, 2, 2, volume, x, z, y) `bands` of one level, with a wavelet for each axis."""

    def shrink_patches(self, count: int, images: Array, carrier: Array, pencils: Pencils, threshold: float) -> None:
        """Shrink the cosine transforms of the patches in `count` pencils of images / carrier, in place."""

    def free_bytes(self) -> float:
        """Memory that a solve may use."""

    @property
    def is_held(self) -> bool:
        """Whether this thread has the device's turn."""

    def select(self) -> Any:
        """A context in which this device is current, and its failures raise DeviceError."""

    def execute(self, work: Callable[[], Value]) -> Value:
        """Run some work in its turn, on the device's own thread."""


def batches(backend: Backend, count: int, values_each: int, values: int = 100_000) -> list[slice]:
    """Cut work into pieces for `Backend.map`, of about so many `values` on the CPU, which its cache holds."""
    step = max(1, values * (1 if backend.name == "cpu" else GPU_BATCH) // values_each)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
