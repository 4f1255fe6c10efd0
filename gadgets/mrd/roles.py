"""Kinds of image, with their names in each vocabulary and their integer scales. Applications add their own."""

import math
from dataclasses import dataclass

LARGEST_PIXEL = 32767  # Gadgetron's DICOM writer labels its pixels signed
SERIES_PER_STACK = 20  # an application's series lie below this, and a further stack of slabs adds it


@dataclass(frozen=True)
class Role:
    series: int
    title: str
    unit: str = ""  # empty for intensities, which share one scale
    slope: float = 1.0  # value = slope * pixel + intercept
    intercept: float = 0.0
    window: tuple[float, float] = (0, 1)  # lowest and highest value shown
    gadgetron: str = "Image"  # its GADGETRON_DataRole
    dicom_type: tuple[str, str] = ("OTHER", "OTHER")  # the third and fourth values of ImageType
    is_masked: bool = False  # exactly 0 where there is too little signal to tell

    @property
    def is_angle(self) -> bool:
        return self.unit == "rad"


MAGNITUDE = Role(1, "magnitude", dicom_type=("OTHER", "MAGNITUDE"))
PHASE = Role(2, "phase", "rad", math.pi / 2048, -math.pi, (-math.pi, math.pi), "Phase", ("OTHER", "PHASE"))
FIELD_MAP = Role(8, "field map", "Hz", 1, -2048, (-300, 300), "FREQMAP", ("OTHER", "FIELD_MAP"), is_masked=True)
R2STAR = Role(9, "R2star", "1/s", 0.5, -100, (0, 200), "R2STAR", ("OTHER", "R2_STAR_MAP"), is_masked=True)
