"""The kinds of image, with their names in each vocabulary and their integer scales."""

import math
from dataclasses import dataclass

LARGEST_PIXEL = 32767  # Gadgetron's DICOM writer labels its pixels signed


@dataclass(frozen=True)
class Role:
    series: int
    title: str
    gadgetron: str
    dicom_type: tuple[str, str]
    unit: str = ""  # empty for intensities
    slope: float = 1.0  # value = slope * pixel + intercept
    intercept: float = 0.0
    window: tuple[float, float] = (0, 1)  # lowest and highest value shown


_VELOCITY = "FLOWMAP", ("FLOW_ENCODED", "VELOCITY"), "cm/s"
ROLES = {
    "magnitude": Role(1, "magnitude", "Image", ("OTHER", "MAGNITUDE")),
    "phase": Role(2, "phase", "Phase", ("OTHER", "PHASE"), "rad", math.pi / 2048, -math.pi, (-math.pi, math.pi)),
    "water": Role(3, "water", "WATER", ("DIXON", "WATER")),
    "fat": Role(4, "fat", "FAT", ("DIXON", "FAT")),
    "in_phase": Role(5, "in phase", "Image", ("DIXON", "IN_PHASE")),
    "opposed_phase": Role(6, "opposed phase", "Image", ("DIXON", "OUT_OF_PHASE")),
    "fat_fraction": Role(7, "fat fraction", "FATFRACTION", ("DIXON", "FAT_FRACTION"), "%", 0.1, -100, (0, 100)),
    "field_map": Role(8, "field map", "FREQMAP", ("DIXON", "FIELD_MAP"), "Hz", 1, -2048, (-300, 300)),
    "r2star": Role(9, "R2star", "R2STAR", ("DIXON", "R2_STAR_MAP"), "1/s", 0.5, -100, (0, 200)),
    # A velocity's scale and window are in units of the VENC: four times it fits in 12 bits.
    "velocity_read": Role(10, "velocity read", *_VELOCITY, 1 / 512, -4, (-1, 1)),
    "velocity_phase": Role(11, "velocity phase", *_VELOCITY, 1 / 512, -4, (-1, 1)),
    "velocity_slice": Role(12, "velocity slice", *_VELOCITY, 1 / 512, -4, (-1, 1)),
    "angiogram": Role(13, "angiogram", "Image", ("FLOW_ENCODED", "ANGIO")),
    "fit_error": Role(14, "fit error", "Image", ("DIXON", "FIT_ERROR"), "x noise", 0.05, 0, (0, 10)),
}
