"""Everything learnt about the coils from one slice or volume."""

import math
from dataclasses import dataclass

import numpy as np

from recon.backends import Array, Backend, backend_of, centred_fft
from recon.coils.compression import compression_matrix
from recon.coils.espirit import CoilMaps, estimate_maps
from recon.coils.noise import estimate_noise, noise_model
from recon.coils.region import WIDEST, calibration_data
from recon.encodings.kspace import KSpace
from recon.errors import InputError, doubt
from recon.options import Options


@dataclass(frozen=True)
class Measurement:
    """One slice or volume as it was acquired."""

    kspace: KSpace
    reference: KSpace | None = None  # a separate calibration scan over the same field of view
    noise_covariance: np.ndarray | None = None  # (coil, coil), of the samples in `kspace`

    def to(self, backend: Backend) -> "Measurement":
        return Measurement(
            self.kspace.to(backend), self.reference and self.reference.to(backend), self.noise_covariance
        )


@dataclass(frozen=True)
class Calibration:
    mixing: Array  # (virtual coil, coil): whitens and compresses
    maps: CoilMaps
    noise: float  # standard deviation of a complex sample after mixing
    level: float  # brightness of bright tissue, in the same units


def calibrate(measurement: Measurement, options: Options) -> Calibration:
    kspace = measurement.kspace
    xp = backend_of(kspace.data).xp
    whitening, noise = noise_model(kspace, measurement.noise_covariance)
    if kspace.coils == 1:
        _warn_if_folded(kspace)
    white = xp.asarray(whitening.astype("c8"))
    region = calibration_data(measurement.reference or kspace)
    peak = float(abs(region.centre).max())
    if peak == 0:
        raise InputError("The centre of k-space is all zeros; check the receiver and the conversion.")
    centre = mix_coils(white / peak, region.centre)  # squares of raw values can leave float32's range
    # A reference scan has its own scale, so the imaging noise says nothing about it.
    known_noise = (estimate_noise(measurement.reference, whitening) if measurement.reference else noise) / peak
    compression = compression_matrix(centre, known_noise, options.virtual_coils)
    mixing = compression @ white
    mixed = region._replace(centre=mix_coils(compression, centre), wider=mix_coils(mixing / peak, region.wider))
    maps = estimate_maps(mixed, kspace.grid, known_noise, options)
    return Calibration(mixing, maps, noise, _signal_level(kspace, mixing))


def mix_coils(matrix: Array, data: Array) -> Array:
    """Apply a matrix along axis 1."""
    if data.shape[2:] == (1,):
        return (data[:, :, 0] @ matrix.T)[:, :, None]
    return (matrix @ data.reshape(*data.shape[:2], -1)).reshape(len(data), len(matrix), *data.shape[2:])


def _signal_level(kspace: KSpace, mixing: Array) -> float:
    """The root mean square of a low-resolution image, weighted by its own power so that air does not count."""
    centre = kspace.crop(kspace.central_box(WIDEST))
    images = centred_fft(mix_coils(mixing, centre.time_average()), (2, 3, 4), inverse=True)
    power = (abs(images).astype("f8") ** 2).sum(axis=1)
    total, filled = float(power.sum()), float((centre.counts() > 0).mean())
    if total == 0:
        raise InputError(
            "The centre of k-space holds no imaging data; check the line counters and the header's centre."
        )
    return math.sqrt(float((power**2).sum()) / total * math.prod(centre.grid) / math.prod(kspace.grid) / filled)


def _warn_if_folded(kspace: KSpace) -> None:
    z, y = kspace.lines[:, 2], kspace.lines[:, 3]
    if len(kspace.lines) < 0.7 * math.prod(kspace.shape[:2]) * (np.ptp(z) + 1) * (np.ptp(y) + 1):
        doubt("one coil cannot unfold skipped lines, so the whole image may show aliasing")
