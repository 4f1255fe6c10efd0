"""Where arrays live. The CPU and CUDA back ends offer the same few operations."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, cast

import numpy as np

from recon.backends.interface import Array as Array
from recon.backends.interface import Backend as Backend
from recon.backends.interface import Level as Level
from recon.backends.interface import Maps as Maps
from recon.backends.interface import Pencils as Pencils
from recon.backends.interface import Taps as Taps
from recon.backends.interface import batches as batches
from recon.errors import InputError
from recon.generics import Value

# Numba, which a thread loads later, imports this if it is installed. That import drops from sys.modules whatever
# another thread is importing meanwhile, so it is done before there are any.
with suppress(ImportError):
    import_module("coverage")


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
    if backend.name == "cpu":
        return to_host(array)
    with backend.select():
        return backend.xp.asarray(array) if on_device(array) else backend.upload(array)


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
    backend = backend_of(volumes[0])
    nx, nz, ny = volumes[0].shape[-3:]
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


def each_array(function: Callable[..., Array], record: Value, *alike: Value) -> Value:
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
    return cast(Value, result)
