"""The colours and the range in which an image is first shown."""

import numpy as np

from gadgets.mrd.images import Image
from gadgets.mrd.roles import Role

# Fat fractions are not on a map that starts at black, since that would hide a lean organ.
COLOURS = {"rad": "twilight", "%": "viridis", "1/s": "plasma", "Hz": "coolwarm", "cm/s": "RdBu_r", "x noise": "inferno"}
ROUND = np.outer(10.0 ** np.arange(-4, 6), [1, 1.5, 2, 3, 4, 5, 6, 8]).ravel()
SAMPLES = 200_000  # of the values, which fix a quantile well enough
MOSTLY_FAT = 2 / 3  # of the tissue; with less, the lean organs are what is looked at
LEAN_WINDOWS = 30, 50  # percent


def colours_of(unit: str) -> str:
    return COLOURS.get(unit, "viridis") if unit else "gray"


def window_of(image: Image, role: Role, values: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest of some values to show. Masked ones are 0 or NaN."""
    sample = values.ravel()[:: values.size // SAMPLES | 1]
    known, (low, high) = sample[np.isfinite(sample) & (abs(sample) > 1e-4 * role.is_masked)], role.window
    if not role.unit:
        bright = image.number("PhaseCycleBrightness") or float(abs(known).max(initial=0)) or 1.0
        return low * bright, high * bright
    if venc := image.number("FlowVelocity"):  # air holds any velocity up to it, so the values tell little
        return low * venc, high * venc
    if not known.size or image.role not in ("fat_fraction", "r2star", "field_map"):
        return low, high
    if image.role == "fat_fraction":
        lean = known[known < 50]
        fattest = np.quantile(lean, 0.9) if len(lean) > (1 - MOSTLY_FAT) * len(known) else np.inf
        return 0, next((top for top in LEAN_WINDOWS if 1.2 * fattest < top), high)
    top = float(ROUND[min(np.searchsorted(ROUND, 1.2 * np.quantile(abs(known), 0.95)), len(ROUND) - 1)])
    return -top if low < 0 else 0, top
