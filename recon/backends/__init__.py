"""Where arrays live. The CPU and CUDA back ends offer the same few operations."""

import re
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from recon.errors import InputError

Array = Any  # a NumPy or CuPy array
Maps = dict[str, Array]  # by role
Merge = Callable[[Array], None]  # rebuilds some volumes, in place, from their wavelet bands
Record = TypeVar("Record")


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

    def execute(self, work: Callable[[], Record]) -> Record:
        """Run some work in its turn, on the device's own thread."""


class TooLargeError(Exception):
    """A volume must be solved in slabs. Each takes its own turn on the GPU, so the job must first give up its own."""


def get_backend(device: str) -> Backend:
    """The back end called cpu, cuda or cuda:N."""
    if device == "cpu":
        from recon.backends.cpu.backend import CPU

        return CPU
    if not (match := re.fullmatch(r"cuda(?::(\d{1,3}))?", device)):
        raise InputError(f"Unknown device {device[:40]!r}; use auto, cpu, cuda or cuda:N.")
    from recon.backends.cuda.backend import open_device

    return open_device(int(match[1] or 0))


def on_device(array: Array) -> bool:
    return hasattr(array, "__cuda_array_interface__")


def backend_of(array: Array) -> Backend:
    return get_backend(f"cuda:{array.device.id}" if on_device(array) else "cpu")


def to_host(array: Array) -> np.ndarray:
    return array.get() if on_device(array) else np.asarray(array)


def move(array: Array, backend: Backend) -> Array:
    with backend.select():
        return to_host(array) if backend.name == "cpu" else backend.xp.asarray(array)


def batches(backend: Backend, count: int, values_each: int, values: int = 100_000) -> list[slice]:
    """Cut work into pieces for `Backend.map`: a cache-full each on the CPU, and one in all on a GPU."""
    step = max(1, values // values_each) if backend.name == "cpu" else max(count, 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def centred_fft(array: Array, axes: Sequence[int], inverse: bool = False) -> Array:
    """Unitary FFT with the origin of both domains at index N // 2."""
    backend = backend_of(array)
    axes = tuple(axis for axis in axes if array.shape[axis] > 1)
    if not axes:
        return array.copy()
    shifts = backend.xp.fft
    return shifts.fftshift(backend.fft(shifts.ifftshift(array, axes), axes, inverse), axes)


def voxelwise(function: Callable[..., tuple[Array, ...]], *volumes: Array) -> tuple[Array, ...]:
    """function(*volumes), a few planes at a time: its temporaries stay in the cache, and all cores work.

    Its arguments and results end in (x, z, y).
    """
    backend, (nx, nz, ny) = backend_of(volumes[0]), volumes[0].shape[-3:]
    first, *others = batches(backend, nx, max(nz * ny, volumes[0].size // nx // 8), 30_000)

    def on(planes: slice) -> tuple[Array, ...]:
        return function(*(volume[..., planes, :, :] for volume in volumes))

    def store(planes: slice, parts: tuple[Array, ...]) -> None:
        for result, part in zip(results, parts, strict=True):
            result[..., planes, :, :] = part

    if not others:
        return function(*volumes)
    parts = on(first)
    results = tuple(backend.xp.empty((*part.shape[:-3], nx, *part.shape[-2:]), part.dtype) for part in parts)
    store(first, parts)
    backend.map(lambda planes: store(planes, on(planes)), others)
    return results


def each_array(function: Callable[..., Array], record: Record, *alike: Record) -> Record:
    """With `function` applied to each array in a named tuple or a dict, at any depth. Other values stay as they are.

    It also gets the arrays that are in the same place in any records that are `alike`.
    """
    result: Any = record
    if isinstance(record, dict):
        result = {name: each_array(function, *(one[name] for one in (record, *alike))) for name in record}  # type: ignore[index]
    elif isinstance(record, tuple) and hasattr(record, "_fields"):
        result = type(record)(*map(partial(each_array, function), record, *alike))  # type: ignore[call-overload]
    elif hasattr(record, "shape"):
        result = function(record, *alike)
    return cast(Record, result)
