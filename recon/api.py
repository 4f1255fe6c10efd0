"""The array-level functions. Arrays end in ([z,] y, x), with the readout last and k-space centred at N // 2.

They take NumPy or CuPy arrays and return the same kind. Further keywords are the fields of `Options`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from recon.applications.flow.reconstruction import FlowImages, reconstruct_flow
from recon.applications.flow.schemes import FlowOptions
from recon.applications.partial_fourier import PartialFourierImages, reconstruct_partial_fourier
from recon.applications.water_fat.maps import WaterFatImages
from recon.applications.water_fat.reconstruction import reconstruct_water_fat
from recon.applications.water_fat.spectrum import WaterFatOptions
from recon.backends import Array, Backend, backend_of, move, on_device
from recon.backends.choice import run_on
from recon.coils.calibration import Measurement, calibrate
from recon.encodings.cartesian import Encoding, encode
from recon.encodings.kspace import KSpace
from recon.errors import InputError, one_doubt
from recon.options import Options
from recon.solver import Prior

Function = TypeVar("Function", bound=Callable[..., Any])


def _on_own_device(function: Function) -> Function:
    """CuPy works on the current device, and would copy k-space from another card to it."""

    @wraps(function)
    def selected(kspace: Array, *more: Any, **keywords: Any) -> Any:
        with backend_of(kspace).select():
            return function(kspace, *more, **keywords)

    return cast(Function, selected)


@_on_own_device
def partial_fourier(
    kspace: Array,
    mask: Array | None = None,
    *,
    noise_covariance: np.ndarray | None = None,
    magnitude_prior: Prior | None = None,
    phase_prior: Prior | None = None,
    **options: Any,
) -> PartialFourierImages:
    """Reconstruct (coil, [z,] y, x) k-space. The mask has no coil axis; by default it marks the non-zero samples.

    A prior, such as a SigPy `Prox`, is called as prior(threshold, image) on images scaled to about 1.
    """
    measurement, grid = _measure(kspace, mask, noise_covariance, ())
    priors = (magnitude_prior and _UserPrior(magnitude_prior, grid), phase_prior and _UserPrior(phase_prior, grid))
    chosen = Options(**options)
    if any(priors):  # a prior needs whole images
        chosen = replace(chosen, working_memory_gib=4096)
    return _run(partial(reconstruct_partial_fourier, priors=priors), measurement, chosen, grid)


@_on_own_device
def water_fat(
    kspace: Array,
    mask: Array | None = None,
    *,
    te_ms: Sequence[float],
    field_strength_t: float,
    voxel_mm: Sequence[float] | None = None,
    reversed_echoes: Sequence[bool] | None = None,
    noise_covariance: np.ndarray | None = None,
    **options: Any,
) -> WaterFatImages:
    """Separate (echo, coil, [z,] y, x) k-space. `voxel_mm` is ([z,] y, x), by default 2 mm.

    For a bipolar readout, flip the reversed echoes along x and mark them in `reversed_echoes`.
    """
    measurement, grid = _measure(kspace, mask, noise_covariance, ("echo",))
    physics: dict[str, Any] = {"te_ms": te_ms, "field_t": field_strength_t, "reversed_echoes": reversed_echoes}
    reconstruct = partial(reconstruct_water_fat, voxel_mm=_voxel(voxel_mm, grid), **physics)
    return _run(reconstruct, measurement, WaterFatOptions(**options), grid)


@_on_own_device
def flow(
    kspace: Array,
    mask: Array | None = None,
    *,
    venc_cm_s: float | Sequence[float],
    voxel_mm: Sequence[float] | None = None,
    noise_covariance: np.ndarray | None = None,
    **options: Any,
) -> FlowImages:
    """Reconstruct (frame, encode, coil, [z,] y, x) k-space into (frame, [z,] y, x) images."""
    measurement, grid = _measure(kspace, mask, noise_covariance, ("frame", "encode"))
    reconstruct = partial(
        reconstruct_flow, venc_cm_s=np.atleast_1d(venc_cm_s).tolist(), voxel_mm=_voxel(voxel_mm, grid)
    )
    return _run(reconstruct, measurement, FlowOptions(**options), grid, (len(kspace),))


@_on_own_device
def espirit(kspace: Array, mask: Array | None = None, **options: Any) -> Array:
    """The (set, coil, [z,] y, x) coil maps of (coil, [z,] y, x) k-space."""
    measurement, grid = _measure(kspace, mask, None, ())
    chosen, backend = Options(**options, virtual_coils=len(kspace)), backend_of(kspace)
    maps = calibrate(measurement, chosen).maps.sample([np.arange(n) for n in measurement.kspace.grid], backend)
    return _to_user(maps, (len(maps), len(kspace), *grid))


@_on_own_device
def make_encoding(
    kspace: Array, mask: Array | None = None, *, noise_covariance: np.ndarray | None = None, **options: Any
) -> tuple[Encoding, float]:
    """The data term of (frame, encode, coil, [z,] y, x) k-space, for `solve`, and the scale divided out of it."""
    measurement, _ = _measure(kspace, mask, noise_covariance, ("frame", "encode"))
    coils = calibrate(measurement, Options(**options))
    maps = coils.maps.sample([np.arange(n) for n in measurement.kspace.grid], backend_of(kspace))
    return encode(measurement.kspace, coils.mixing / coils.level, maps, coils.noise / coils.level), coils.level


def _measure(
    kspace: Array, mask: Array | None, covariance: np.ndarray | None, leading: tuple[str, ...]
) -> tuple[Measurement, tuple[int, ...]]:
    kspace, lead = backend_of(kspace).xp.asarray(kspace), len(leading)
    grid = kspace.shape[lead + 1 :]
    if len(grid) not in (2, 3) or kspace.dtype.kind != "c" or not kspace.size:
        layout = ", ".join([*leading, "coil", "[z,] y", "x"])
        raise InputError(f"K-space is {kspace.dtype} of shape {kspace.shape}; pass a complex ({layout}) array.")
    outer, volume = (1, 1, *kspace.shape[:lead])[-2:], (1, *grid)[-3:]
    if mask is not None:
        wanted = (*kspace.shape[:lead], *grid)
        try:
            mask = np.broadcast_to(mask.get() if on_device(mask) else mask, wanted)
        except ValueError:
            raise InputError(f"The mask does not fit k-space; pass one that broadcasts to {wanted}.") from None
        mask = mask.reshape(*outer, *volume).swapaxes(0, 1)
    dense = kspace.reshape(*outer, kspace.shape[lead], *volume).swapaxes(0, 1)
    return Measurement(KSpace.from_dense(dense, mask), None, covariance), grid


def _voxel(voxel_mm: Sequence[float] | None, grid: tuple[int, ...]) -> tuple[float, float, float]:
    sizes = [2.0] * len(grid) if voxel_mm is None else list(voxel_mm)
    if len(sizes) != len(grid) or not all(0 < size < np.inf for size in sizes):
        raise InputError(f"voxel_mm does not fit the images; give {len(grid)} positive sizes, with x last.")
    return sizes[-1], sizes[0], sizes[-2]


def _to_user(array: Array, shape: tuple[int, ...]) -> Array:
    xp = backend_of(array).xp
    return xp.ascontiguousarray(xp.moveaxis(array, -3, -1)).reshape(shape)


def _run(
    reconstruct: Callable[..., Any],
    measurement: Measurement,
    options: Options,
    grid: tuple[int, ...],
    frames: tuple[int, ...] = (),
) -> Any:
    home, shape = backend_of(measurement.kspace.data), (*frames, *grid)

    def on(backend: Backend) -> Any:
        images = reconstruct([measurement], options, backend)
        misfit = move(images.misfit, home).reshape(frames)
        arrays = {name: array for name, array in vars(images).items() if array is not None and name != "misfit"}
        return replace(images, misfit=misfit, **{name: _to_user(move(a, home), shape) for name, a in arrays.items()})

    follow_input = options.wanted_device == "auto" and home.name != "cpu"
    with one_doubt():
        return run_on(home.name if follow_input else options.wanted_device, on, this_thread=home.name != "cpu")


class _UserPrior:
    """Shows a prior one image at a time, in the caller's axis order."""

    def __init__(self, prior: Prior, grid: tuple[int, ...]) -> None:
        self.prior, self.grid = prior, grid

    def __call__(self, threshold: float, values: Array) -> Array:
        xp = backend_of(values).xp
        for volume in values.reshape(-1, *values.shape[-3:]):
            result = self.prior(threshold, _to_user(volume, self.grid))
            volume[...] = xp.moveaxis(result.real.reshape((1, *self.grid)[-3:]), -1, 0)
        return values
