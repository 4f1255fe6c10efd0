"""Everything learnt about the coils from one slice or volume."""

from dataclasses import dataclass, replace

import numpy as np

from recon.backends import Array, Backend, backend_of, move
from recon.coils.compression import compression_matrix
from recon.coils.espirit import CoilMaps, estimate_maps
from recon.coils.noise import estimate_noise, noise_model
from recon.encodings.base import Encoding, set_gains
from recon.encodings.mixing import mix_coils
from recon.encodings.samples import CalibrationData, Samples
from recon.errors import InputError
from recon.findings import doubt, note, warn
from recon.options import Options


@dataclass(frozen=True)
class Measurement:
    """One slice or volume as it was acquired."""

    kspace: Samples
    reference: Samples | None = None  # a separate calibration scan over the same field of view
    noise_covariance: np.ndarray | None = None  # (coil, coil), of the samples in `kspace`
    coil_maps: np.ndarray | None = None  # (set, coil, x, z, y): the user's own, in place of ESPIRiT's

    def corrected(self, options: Options) -> "Measurement":
        return replace(self, kspace=self.kspace.corrected(options))

    def to(self, backend: Backend) -> "Measurement":
        return replace(self, kspace=self.kspace.to(backend), reference=self.reference and self.reference.to(backend))

    def calibration_data(self) -> CalibrationData:
        return (self.reference or self.kspace).calibration_data()


@dataclass(frozen=True)
class Calibration:
    mixing: Array  # (virtual coil, coil): whitens and compresses
    maps: CoilMaps
    noise: float  # standard deviation of a complex sample after mixing
    level: float  # brightness of bright tissue, in the same units
    may_compress: bool  # further, plane by plane
    is_rough: bool = False  # as its `CalibrationData` were
    encodes_are_alike: bool = False

    def encode(self, kspace: Samples, positions: list[np.ndarray], scale: float, backend: Backend) -> Encoding:
        """The data term, with coil maps at these voxel positions."""
        return kspace.encode(
            self.mixing / scale, self.maps.sample(positions, backend), self.noise / scale, self.may_compress
        )


def calibrate(
    measurement: Measurement, options: Options, backend: Backend, region: CalibrationData | None = None
) -> Calibration:
    """On the measurement's own calibration data, unless another `region` is given."""
    kspace = measurement.kspace
    whitening, noise = noise_model(kspace, measurement.noise_covariance)
    if kspace.coils == 1 and (flaw := kspace.flaw_with_one_coil()):
        doubt("one_coil", flaw)
    xp = backend.xp
    noise *= kspace.noise_gain
    white = xp.asarray(whitening.astype("c8"))
    if measurement.coil_maps is not None:
        note("own_coil_maps", "the coil maps are the user's own")
        if options.map_sets or options.espirit_kernel or options.espirit_crop:
            warn("espirit_unused", "map_sets and ESPIRiT's settings do nothing to coil maps that are given")
        compression, maps = _own_maps(mix_coils(white, move(measurement.coil_maps, backend)), options.virtual_coils)
        mixing = compression @ white
        return Calibration(mixing, maps, noise, kspace.brightness(mixing, None), options.virtual_coils is None)
    region = region or measurement.calibration_data()
    region = region._replace(centre=move(region.centre, backend), wider=move(region.wider, backend))
    peak = float(abs(region.centre).max())
    if peak == 0:
        raise InputError("The centre of k-space is all zeros; check the receiver and the conversion.")
    centre = mix_coils(white / peak, region.centre)  # squares of raw values can leave float32's range
    # A reference scan has its own scale, so the imaging noise says nothing about it.
    known_noise = (estimate_noise(measurement.reference, whitening) if measurement.reference else noise) / peak
    compression = compression_matrix(centre, known_noise, options.virtual_coils)
    mixing = compression @ white

    def coil_maps() -> CoilMaps:
        wider = xp.concatenate(backend.map(lambda one: mix_coils(mixing / peak, one[None]), list(region.wider)))
        mixed = region._replace(centre=mix_coils(compression, centre), wider=wider)
        return estimate_maps(mixed, kspace.grid, known_noise, options)

    maps, level = backend.map(lambda task: task(), [coil_maps, lambda: kspace.brightness(mixing, region)])
    return Calibration(mixing, maps, noise, level, options.virtual_coils is None, region.is_rough, region.is_pooled)


def _own_maps(whitened: Array, virtual_coils: int | None) -> tuple[Array, CoilMaps]:
    """The compression that suits these (set, coil, x, z, y) maps, and the maps after it.

    The solver's step needs a norm of at most 1, so the first set gets that. A second keeps its strength beside it.
    """
    norms = set_gains(whitened)
    gains = backend_of(whitened).xp.minimum(norms / (norms[0] + 1e-30), 1)
    directions = whitened / (norms + 1e-30)
    compression = compression_matrix(directions * gains, 0.0, virtual_coils)
    return compression, CoilMaps(
        mix_coils(compression, directions), gains[:, 0], whitened.shape[2:], len(whitened) == 2
    )
