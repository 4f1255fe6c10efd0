"""The array-level functions. Arrays end in ([z,] y, x), with the readout last and k-space centred at N // 2.

With `coord`, k-space ends in ([shot,] sample) instead. As in SigPy, `coord` adds an axis of ([z,] y, x) from -N / 2 to
N / 2, where N is the image's `shape`.

They take NumPy or CuPy arrays and return the same kind. Further keywords are the fields of `Options`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from recon.arrays import dwell_time, measure, on_own_device, to_user, voxel_size
from recon.backends import Array, backend_of
from recon.coils.calibration import calibrate
from recon.encodings.base import Encoding
from recon.methods.flow.method import FlowImages, reconstruct_flow
from recon.methods.flow.schemes import FlowOptions
from recon.methods.partial_fourier import PartialFourierImages, reconstruct_partial_fourier
from recon.methods.water_fat.maps import WaterFatImages
from recon.methods.water_fat.method import reconstruct_water_fat
from recon.methods.water_fat.spectrum import WaterFatOptions
from recon.models.echoes import EchoProtocol
from recon.options import Options, options_from
from recon.priors import Prior


@on_own_device
def partial_fourier(
    kspace: Array,
    mask: Array | None = None,
    *,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    magnitude_prior: Prior | None = None,
    phase_prior: Prior | None = None,
    **options: Any,
) -> PartialFourierImages:
    """Reconstruct (coil, [z,] y, x) k-space. The mask has no coil axis; by default it marks the non-zero samples.

    A prior, such as a SigPy `Prox`, is called as prior(threshold, image) on images scaled to about 1.
    """
    given = measure(kspace, mask, noise_covariance, (), coord, shape)
    priors: Any = tuple(prior and _UserPrior(prior, given.grid) for prior in (magnitude_prior, phase_prior))
    chosen = options_from(Options, options)
    if any(priors):  # a prior needs whole images
        chosen = replace(chosen, working_memory_gib=4096)
    return given.run(partial(reconstruct_partial_fourier, priors=priors), chosen)


@on_own_device
def water_fat(
    kspace: Array,
    mask: Array | None = None,
    *,
    te_ms: Sequence[float],
    field_strength_t: float,
    voxel_mm: Sequence[float] | None = None,
    reversed_echoes: Sequence[bool] | None = None,
    dwell_us: float | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    **options: Any,
) -> WaterFatImages:
    """Separate (echo, coil, [z,] y, x) k-space. `voxel_mm` is ([z,] y, x), by default 2 mm.

    For a bipolar readout, flip the reversed echoes along x and mark them in `reversed_echoes`.
    `dwell_us` is the time from one sample to the next along the last axis; without it, a readout is an instant.
    """
    given = measure(kspace, mask, noise_covariance, ("echo",), coord, shape)
    train = EchoProtocol(
        te_ms, reversed_echoes, field_strength_t, voxel_size(voxel_mm, given.grid), dwell_time(dwell_us)
    )
    return given.run(partial(reconstruct_water_fat, protocol=train), options_from(WaterFatOptions, options))


@on_own_device
def flow(
    kspace: Array,
    mask: Array | None = None,
    *,
    venc_cm_s: float | Sequence[float],
    voxel_mm: Sequence[float] | None = None,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    **options: Any,
) -> FlowImages:
    """Reconstruct (frame, encode, coil, [z,] y, x) k-space into (frame, [z,] y, x) images."""
    given = measure(kspace, mask, noise_covariance, ("frame", "encode"), coord, shape)
    reconstruct = partial(
        reconstruct_flow, venc_cm_s=np.atleast_1d(venc_cm_s).tolist(), voxel_mm=voxel_size(voxel_mm, given.grid)
    )
    return given.run(reconstruct, options_from(FlowOptions, options), (len(kspace),))


@on_own_device
def espirit(
    kspace: Array,
    mask: Array | None = None,
    *,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    **options: Any,
) -> Array:
    """The (set, coil, [z,] y, x) coil maps of (coil, [z,] y, x) k-space."""
    given = measure(kspace, mask, None, (), coord, shape)
    chosen, positions = (
        replace(options_from(Options, options), virtual_coils=len(kspace)),
        [*map(np.arange, given.measurement.kspace.grid)],
    )
    maps = calibrate(given.measurement.corrected(chosen), chosen).maps.sample(positions, given.home)
    return to_user(maps, (len(maps), len(kspace), *given.grid))


@on_own_device
def make_encoding(
    kspace: Array,
    mask: Array | None = None,
    *,
    coord: Array | None = None,
    shape: Sequence[int] | None = None,
    noise_covariance: np.ndarray | None = None,
    **options: Any,
) -> tuple[Encoding, float]:
    """The data term of (frame, encode, coil, [z,] y, x) k-space, for `solve`, and the scale divided out of it."""
    given = measure(kspace, mask, noise_covariance, ("frame", "encode"), coord, shape)
    measurement = given.measurement.corrected(chosen := options_from(Options, options))
    coils, positions = calibrate(measurement, chosen), [np.arange(n) for n in measurement.kspace.grid]
    return coils.encode(measurement.kspace, positions, coils.level, backend_of(kspace)), coils.level


class _UserPrior:
    """Shows a prior one image at a time, in the caller's axis order."""

    def __init__(self, prior: Prior, grid: tuple[int, ...]) -> None:
        self.prior, self.grid = prior, grid

    def __call__(self, threshold: float, values: Array) -> Array:
        xp = backend_of(values).xp
        for volume in values.reshape(-1, *values.shape[-3:]):
            result = self.prior(threshold, to_user(volume, self.grid))
            volume[...] = xp.moveaxis(result.real.reshape((1, *self.grid)[-3:]), -1, 0)
        return values
