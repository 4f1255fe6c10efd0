"""Cartesian k-space, ready to calibrate and to solve."""

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.encodings.cartesian.data_term import encode
from recon.encodings.cartesian.region import WIDEST, calibration_data
from recon.encodings.cartesian.samples import CartesianSamples
from recon.encodings.mixing import mix_coils
from recon.encodings.samples import CalibrationData, image_level


class CartesianKSpace(CartesianSamples):
    def dense_centre(self, encodes: list[int]) -> Array:
        centre = self.crop(self.central_box(WIDEST))
        return centre.time_average()[encodes] * (centre.counts()[encodes] > 0).all(axis=0)

    def calibration_data(self) -> CalibrationData:
        return calibration_data(self)

    def brightness(self, mixing: Array, region: CalibrationData | None) -> float:
        """The region may be a reference scan's, which has a scale of its own."""
        centre = self.crop(self.central_box(WIDEST))
        return image_level(mix_coils(mixing, centre.time_average()), self.grid, float((centre.counts() > 0).mean()))

    def encode(self, mixing: Array, maps: Array, noise: float, may_compress: bool = False) -> Encoding:
        return encode(self, mixing, maps, noise, may_compress)
