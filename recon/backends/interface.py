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


class Backend(Hashable, Protocol):
    xp: Any  # numpy or cupy
    name: str

    def run(self, kernel: str, count: int, *arguments: Any) -> None:
        """Run a named kernel over `count` items. Arrays are contiguous; the kernel sees them flat.

        Tuples group what belongs together. The CUDA kernel takes their members one by one.
        """

    def fft(self, array: Array, axes: Sequence[int], inverse: bool = False) -> Array:
        """Unitary FFT, without shifts."""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply a function to independent items, at once where that helps."""

    def data_step(self, maps: Array, kernel: np.ndarray, axes: tuple[int, ...]) -> Callable[[Array, Array], None]:
        """Return step(images, adjoint), which adds adjoint - A^H A images to the images.

        `kernel` (encode, frame, x, z, y) multiplies the coil images' FFT along `axes`, for which they are padded with
        zeros to its size. Along any other axis it has their length, or 1.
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
    """Cut work into pieces for `Backend.map`: a cache-full each on the CPU, and one in all on a GPU."""
    step = max(1, values // values_each) if backend.name == "cpu" else max(count, 1)
    return [slice(start, start + step) for start in range(0, count, step)]
