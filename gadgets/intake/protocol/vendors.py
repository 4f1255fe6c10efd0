"""What differs between vendors' converters. Nothing here has been checked on a scanner."""

from dataclasses import dataclass, replace

import numpy as np

from gadgets.mrd.header import Header


@dataclass(frozen=True)
class Vendor:
    name: str
    mirrored: bool = False  # the plain inverse FFT runs against the direction vectors
    precession: int = 1
    centre_in_counters: bool = False  # idx.user[5] and [6] hold the centre line and partition
    midpoint_centres: bool = False  # declared centres are mere midpoints, so wrong for partial Fourier


PULSEQ = "PhaseCyclePulseq"  # a user parameter: the readouts were placed by their sequence
VENDORS = (
    Vendor("Siemens", mirrored=True, centre_in_counters=True),
    Vendor("Philips", midpoint_centres=True),
    Vendor("GE", precession=-1, midpoint_centres=True),
)
# From patient (L, P, S) to magnet (x, y, z) axes.
_MAGNET_AXES = {
    "HFS": "+L-P-S",
    "FFS": "-L-P+S",
    "HFP": "-L+P-S",
    "FFP": "+L+P+S",
    "HFDL": "-P-L-S",
    "FFDL": "+P-L+S",
    "HFDR": "+P+L-S",
    "FFDR": "-P+L+S",
}


def vendor_of(header: Header) -> Vendor:
    words = header.text("acquisitionSystemInformation/systemVendor").upper().replace("_", " ").split()
    first = {"GEHC": "GE", "GEMS": "GE", "GENERAL": "GE"}.get(words[0], words[0]) if words else ""
    vendor = next((vendor for vendor in VENDORS if vendor.name.upper() == first), Vendor("unknown"))
    # A sequence's gradients have their physical signs. The plain inverse FFT suits them if protons turn clockwise.
    return replace(vendor, precession=1 if vendor.mirrored else -1) if header.parameter(PULSEQ) else vendor


def magnet_axes(patient_position: str) -> np.ndarray | None:
    if (code := _MAGNET_AXES.get(patient_position)) is None:
        return None
    return np.array([int(code[i] + "1") * np.eye(3)["LPS".index(code[i + 1])] for i in (0, 2, 4)])
