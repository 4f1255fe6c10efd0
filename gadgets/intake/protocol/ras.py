"""NIfTI's coordinates, whose x and y run the other way than the patient's in MRD and DICOM."""

from typing import Any

import numpy as np

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])  # and back
MM_PER_UNIT = {"meter": 1000, "micron": 1e-3}


def placement_of(image: Any) -> tuple[np.ndarray, bool]:
    """A nibabel image's (4, 4) affine to LPS in mm, and whether its header vouches for more than the voxel size."""
    mm = MM_PER_UNIT.get(image.header.get_xyzt_units()[0], 1)
    is_placed = bool(image.header["sform_code"] or image.header["qform_code"])
    return np.diag([mm, mm, mm, 1]) @ LPS_TO_RAS @ image.affine, is_placed
