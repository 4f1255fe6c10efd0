"""Everything learnt about the coils from one slice or volume."""

import math
from dataclasses import dataclass, replace

import numpy as np

from recon.backends import Array, Backend, backend_of, centred_fft
from recon.coils.compression import compression_matrix
from recon.coils.espirit import CoilMaps, estimate_maps
from recon.coils.noise import estimate_noise, noise_model
from recon.encodings.delays import correct_delays
from recon.encodings.gridding import gridded_calibration
from recon.encodings.kspace import KSpace
from recon.encodings.mixing import mix_coils
from recon.encodings.region import WIDEST, CalibrationData, calibration_data
from recon.encodings.shots import Shots
from recon.errors import InputError, doubt
from recon.options import Options

BALL_SHARE = {2: math.pi / 4, 3: math.pi / 6}  # of the matrix: all that spokes and spirals can fill


@dataclass(frozen=True)
class Measurement:
    """One slice or volume as it was acquired."""

    kspace: KSpace | Shots
    reference: KSpace | None = None  # a separate calibration scan over the same field of view
    noise_covariance: np.ndarray | None = None  # (coil, coil), of the samples in `kspace`

    def to(self, backend: Backend) -> "Measurement":
        return Measurement(
            self.kspace.to(backend), self.reference and self.reference.to(backend), self.noise_covariance
        )

    def corrected(self, options: Options) -> "Measurement":
        """With its spokes where the gradients really put them."""
        if isinstance(self.kspace, Shots) and options.gradient_delay_correction:
            return replace(self, kspace=correct_delays(self.kspace))
        return self

    def calibration_data(self) -> CalibrationData:
        source = self.reference or self.kspace
        return gridded_calibration(source) if isinstance(source, Shots) else calibration_data(source)


@dataclass(frozen=True)
class Calibration:
    mixing: Array  # (virtual coil, coil): whitens and compresses
    maps: CoilMaps
    noise: float  # standard deviation of a complex sample after mixing
    level: float  # brightness of bright tissue, in the same units
    may_compress: bool = False  # further, plane by plane


def calibrate(measurement: Measurement, options: Options) -> Calibration:
    kspace = measurement.kspace
    xp = backend_of(kspace.data).xp
    whitening, noise = noise_model(kspace, measurement.noise_covariance)
    if kspace.coils == 1:
        _warn_if_folded(kspace)
    if isinstance(kspace, Shots):
        noise *= kspace.noise_gain
    white = xp.asarray(whitening.astype("c8"))
    region = measurement.calibration_data()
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
    if isinstance(kspace, Shots):
        padded = tuple(np.multiply(kspace.grid, region.stretch).tolist())
        return Calibration(mixing, maps, noise, peak * _brightness(mixed.wider, padded, filled=1.0))
    return Calibration(mixing, maps, noise, _signal_level(kspace, mixing), options.virtual_coils is None)


def _signal_level(kspace: KSpace, mixing: Array) -> float:
    centre = kspace.crop(kspace.central_box(WIDEST))
    return _brightness(mix_coils(mixing, centre.time_average()), kspace.grid, float((centre.counts() > 0).mean()))


def _brightness(centre: Array, grid: tuple[float, ...], filled: float) -> float:
    """The root mean square of a low-resolution image, weighted by its own power so that air does not count."""
    power = (abs(centred_fft(centre, (2, 3, 4), inverse=True)).astype("f8") ** 2).sum(axis=1)
    total = float(power.sum())
    if total == 0:
        raise InputError(
            "The centre of k-space holds no imaging data; check the line counters and the header's centre."
        )
    return math.sqrt(float((power**2).sum()) / total * math.prod(centre.shape[2:]) / math.prod(grid) / filled)


def _warn_if_folded(kspace: KSpace | Shots) -> None:
    if isinstance(kspace, Shots):
        if kspace.sampled_share < 0.7 * BALL_SHARE[len(kspace.path_axes)]:
            doubt("one coil cannot make up for missing shots, so the whole image may show streaks")
        return
    z, y = kspace.lines[:, 2], kspace.lines[:, 3]
    if len(kspace.lines) < 0.7 * math.prod(kspace.shape[:2]) * (np.ptp(z) + 1) * (np.ptp(y) + 1):
        doubt("one coil cannot unfold skipped lines, so the whole image may show aliasing")
