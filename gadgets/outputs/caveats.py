"""What the table and the report both know of a region's interval: its margins, and when there is no honest one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gadgets.mrd.images import Image

DEVIATIONS = 1.96  # of a normal distribution, which hold 95 %
LEAST_KNOWN = 0.5  # of a region. Fewer are those that decay slowest, and must not stand for the organ
MOST_WITHOUT_NOISE = 0.1  # of a region's voxels may lack a deviation, as a rim does


class Margin(NamedTuple):
    """Errors that a larger region does not average away, as deviations. docs/uncertainty.md says how they were set."""

    floor: float = 0.0  # in the value's unit
    share: float = 0.0  # of the value
    bias: float = 0.0  # times a voxel's variance: a fit that is not linear turns noise into bias


MARGINS = {
    "fat_fraction": Margin(floor=0.2, bias=0.01),
    "r2star": Margin(floor=0.3, share=0.005),
    "volume": Margin(share=0.005),
    "peak_speed": Margin(share=0.02),
}
# Assumptions that leave an error of unknown size, by their codes: the roles that they concern, and a few words.
# Those that now withhold a map are in files up to format 4, which still hold it.
BIASES = {
    "two_echo_bias": ("fat_fraction", "qualitative: two echoes"),
    "spin_echo_dixon": ("fat_fraction", "qualitative: weighted by T1 and T2"),
    "three_bipolar_echoes": ("fat_fraction r2star", "an odd/even phase error may remain"),
    "t1_bias": ("fat_fraction", "T1 weighting makes it read high"),
    "t1_corrected": ("fat_fraction", "no interval: T1 is assumed"),
    "zero_initial_field": ("fat_fraction", "the paper's model may swap water and fat"),
    "echo_images": ("fat_fraction r2star", "no interval: the noise of the scanner's images is not known"),
    "no_background_correction": ("velocity", "eddy-current offsets remain"),
}

QUALITATIVE_CODES = "two_echo_bias", "spin_echo_dixon"  # with these, the fat fraction is no measurement


def caveats_of(images: Iterable[Image]) -> dict[str, list[str]]:
    """Why values of a scan get no interval, by role. Those under "" concern all of its values."""
    found: dict[tuple[str, str], None] = {}
    for image in images:
        found |= {("", text): None for text in image.doubts}
        for finding in image.findings:
            if bias := BIASES.get(finding.code):
                found |= {(role, bias[1]): None for role in bias[0].split()}
    return {role: [text for other, text in found if other == role] for role, _ in found}


def withheld_in(images: Iterable[Image]) -> dict[str, str]:
    """Why, by role."""
    return {role: finding.text for image in images for finding in image.findings for role in finding.withheld}


def covariance_of(velocity_noise: Image) -> np.ndarray:
    """Of the velocity's noise in patient coordinates, where that map is 1. NaN if it is not recorded."""
    try:
        return np.array(velocity_noise.meta["PhaseCycleCovariance"], float).reshape(3, 3)
    except (KeyError, ValueError):
        return np.full((3, 3), np.nan)


def voxels_per_sample(image: Image) -> float:
    """How many of an image's voxels share their noise, because they were interpolated from one that was encoded."""
    width, height, thickness = image.head["field_of_view"].tolist()
    rows, columns = image.pixels.shape
    try:
        x, y, z = map(float, image.meta["PhaseCycleEncodedVoxel"])
        return x * y * z / (width / columns * height / rows * thickness)
    except (KeyError, ValueError, ZeroDivisionError):
        return 1.0
