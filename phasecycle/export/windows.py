"""The colours and the range in which the report and the pictures show an image."""

import numpy as np

from gadgets.mrd.images import Image
from gadgets.mrd.roles import Role
from gadgets.pipeline.windows import UNBOUNDED, Window, sample_of, unbounded_window

# Fat fractions are not on a map that starts at black, since that would hide a lean organ.
COLOURS = {"rad": "twilight", "%": "viridis", "1/s": "plasma", "Hz": "coolwarm", "cm/s": "RdBu_r", "x noise": "inferno"}
MOSTLY_FAT = 2 / 3  # of the tissue; with less, the lean organs are what is looked at
LEAN_WINDOWS = 30, 50  # percent


def colours_of(unit: str) -> str:
    return COLOURS.get(unit, "viridis") if unit else "gray"


def window_of(image: Image, role: Role, values: np.ndarray) -> Window:
    """The lowest and the highest of some values to show. Masked ones are 0 or NaN."""
    known = sample_of(values, role)
    low, high = role.window
    if not role.unit:
        bright = (image.window or [0, image.number("PhaseCycleBrightness")])[1] or float(abs(known).max(initial=0))
        return low * bright, high * (bright or 1.0)
    if venc := image.number("FlowVelocity"):  # air holds any velocity up to it, so the values tell little
        return low * venc, high * venc
    if image.role == "fat_fraction" and known.size:
        lean = known[known < 50]
        fattest = np.quantile(lean, 0.9) if len(lean) > (1 - MOSTLY_FAT) * len(known) else np.inf
        return 0, next((top for top in LEAN_WINDOWS if 1.2 * fattest < top), high)
    return unbounded_window(known, role) if image.role in UNBOUNDED else (low, high)
