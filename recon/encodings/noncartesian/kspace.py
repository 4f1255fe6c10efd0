"""Non-Cartesian k-space, ready to correct, to calibrate and to solve."""

import numpy as np

from recon.backends import Array, backend_of, move
from recon.encodings.base import Encoding, set_gains
from recon.encodings.mixing import mix_coils
from recon.encodings.noncartesian.gridding import gridded_calibration, gridded_centre
from recon.encodings.noncartesian.samples import NonCartesianSamples
from recon.encodings.noncartesian.spoke_phases import correct_spokes
from recon.encodings.noncartesian.stacks import plane_mixing, slab_of
from recon.encodings.noncartesian.toeplitz import encode_noncartesian
from recon.encodings.samples import CalibrationData, image_level
from recon.options import Options


class NonCartesianKSpace(NonCartesianSamples):
    def corrected(self, options: Options) -> "NonCartesianKSpace":
        return correct_spokes(self, options.gradient_delay_correction, options.spoke_phase_correction)

    def dense_centre(self, encodes: list[int]) -> Array:
        return gridded_centre(self).kspace[encodes]

    def calibration_data(self) -> CalibrationData:
        return gridded_calibration(self)

    def brightness(self, mixing: Array, region: CalibrationData | None) -> float:
        if region is None:  # known coil maps need no calibration region, so the centre is gridded as it is
            centre = gridded_centre(self)
            region = CalibrationData(centre.kspace, centre.kspace, centre.stretch, 0.0)
        peak = float(abs(region.centre).max()) or 1.0
        padded = tuple(np.multiply(self.grid, region.stretch).tolist())
        return peak * image_level(mix_coils(mixing / peak, move(region.wider, backend_of(mixing))), padded, filled=1.0)

    def encode(self, mixing: Array, maps: Array, noise: float, may_compress: bool = False) -> Encoding:
        gains = set_gains(maps)  # of all coils, so that the images keep their brightness
        backend = backend_of(maps)
        mixing = move(mixing, backend)
        if may_compress and (by_plane := plane_mixing(self, mixing, noise)) is not None:
            maps = backend.xp.stack([mix_coils(matrix, maps[:, :, :, z]) for z, matrix in enumerate(by_plane)], axis=3)
            mixing = by_plane @ mixing
        return encode_noncartesian(self, mixing, maps, noise, gains)

    def slab(self, planes: np.ndarray) -> "NonCartesianKSpace":
        assert self.stack
        return slab_of(self, self.stack, planes)
