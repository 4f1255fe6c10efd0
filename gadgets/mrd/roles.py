"""Kinds of image, with their names in each vocabulary and their integer scales. Applications add their own."""

import math
from dataclasses import dataclass

LARGEST_PIXEL = 32767  # Gadgetron's DICOM writer labels its pixels signed
SERIES_PER_STACK = 20  # an application's series lie below this, and a further stack of slabs adds it


@dataclass(frozen=True)
class Role:
    """A kind of image that an application gives.

    Attributes:
        series: Its series number, from 1 to 19.
        title: Its name for people.
        unit: Of its values. Empty for intensities, which share one scale.
        slope: With a unit, an integer pixel p stands for slope * p + intercept.
        intercept: The value of pixel 0.
        window: The lowest and the highest value that a viewer opens on.
        gadgetron: Its GADGETRON_DataRole.
        dicom_type: The third and fourth values of DICOM's ImageType.
        is_masked: Whether some voxels hold no value. They are NaN, or exactly 0, and get the padding value as integers.
    """

    series: int
    title: str
    unit: str = ""
    slope: float = 1.0
    intercept: float = 0.0
    window: tuple[float, float] = (0, 1)
    gadgetron: str = "Image"
    dicom_type: tuple[str, str] = ("OTHER", "OTHER")
    is_masked: bool = False

    @property
    def is_angle(self) -> bool:
        """Whether its values wrap, so that they are resampled as angles."""
        return self.unit == "rad"


MAGNITUDE = Role(1, "magnitude", dicom_type=("OTHER", "MAGNITUDE"))
PHASE = Role(2, "phase", "rad", math.pi / 2048, -math.pi, (-math.pi, math.pi), "Phase", ("OTHER", "PHASE"))
FIELD_MAP = Role(8, "field map", "Hz", 1, -2048, (-300, 300), "FREQMAP", ("OTHER", "FIELD_MAP"), is_masked=True)
R2STAR = Role(9, "R2star", "1/s", 0.5, -100, (0, 200), "R2STAR", ("OTHER", "R2_STAR_MAP"), is_masked=True)
