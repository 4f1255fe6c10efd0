"""Integer pixels, as scanners and DICOM take them."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gadgets.applications import role_of
from gadgets.mrd import roles
from gadgets.mrd.images import MAGNITUDE, Image, copy_of
from gadgets.mrd.roles import LARGEST_PIXEL, Role
from gadgets.outputs.titles import with_telling_title
from recon.findings import Finding, report


class IntegerScale:
    """Turns one scan's float images into integers. Maps have fixed scales; intensities share one."""

    BRIGHT_PIXEL = 1000  # leaves room for later slices to be 32 times brighter

    BRIGHTEST_SPOT = 16  # times bright tissue, which then still has 256 of 4096 levels
    STRAY_RATES = 0.01  # of the tissue; in voxels at its edge, a rate of decay is noise
    MAP_BITS = 12  # what the roles' scales need

    def __init__(self, bits: int | None = None) -> None:
        """`bits` is what the receiver stores, if it has said so."""
        self.largest = min(2**bits - 1, LARGEST_PIXEL) if bits else LARGEST_PIXEL
        self._coarsening = 2 ** max(self.MAP_BITS - (bits or self.MAP_BITS), 0)
        self._intensity_slope = 0.0
        self._clipped: set[Finding] = set()

    def fit(self, images: Iterable[Image]) -> None:
        """Take the intensities' scale from all of a scan's images, and not from its first."""
        intensities = [image for image in images if "PhaseCycleBrightness" in image.meta]
        bright = max((image.number("PhaseCycleBrightness") for image in intensities), default=0)
        peak = max((float(np.nan_to_num(image.pixels).max()) for image in intensities), default=0)
        self._intensity_slope = min(peak, self.BRIGHTEST_SPOT * bright) / (self.largest * self._coarsening)

    def __call__(self, image: Image) -> Image:
        if image.pixels.dtype.kind in "ui":
            return image
        role = role_of(image.application, image.role) or roles.MAGNITUDE
        slope, intercept, (low, high) = self._scale(image, role)
        slope *= self._coarsening
        values = np.where(np.isnan(image.pixels), 0, image.pixels)
        stored = np.rint((values - intercept) / slope)
        padding = round(-intercept / slope)  # a masked pixel reads as 0, so no other may
        if role.is_masked:
            stored += np.sign(values) * (stored == padding)
        low, high = image.window or (low, high)
        centre = (low + high) / 2
        width = high - low
        scale = f"{role.title} [{role.unit or 'a.u.'}] = {slope:.6g} x pixel {intercept:+.6g}"
        outside = np.count_nonzero((stored > self.largest + 1) | (stored < -1))  # pi rounds to one past the end
        if outside > self.STRAY_RATES * np.count_nonzero(stored != padding) * (role.unit == "1/s"):
            image = image.with_assumption(self._clipping(role))
        said = image.text("ImageComments")
        warnings = [f"WARNING: {text}" for text in image.warnings if text not in said]
        # Gadgetron's writer drops the rescale keys, and cuts a long comment short.
        comments = {"GADGETRON_ImageComment": [said, scale, *warnings] if image.doubts else [scale, said, *warnings]}
        comments["ImageComments"] = [said, *warnings, scale * (not role.unit)]
        keys: dict[str, object] = {name: "; ".join(filter(None, parts)) for name, parts in comments.items()}
        keys["WindowCenter"] = keys["GADGETRON_WindowCenter"] = round((centre - intercept) / slope)
        keys["WindowWidth"] = keys["GADGETRON_WindowWidth"] = max(1, round(width / slope))
        if role.is_masked:
            keys["PhaseCyclePadding"] = padding
        if role.unit:
            keys |= {"RescaleSlope": f"{slope:.9g}", "RescaleIntercept": f"{intercept:.9g}"}
            keys |= {"GADGETRON_ScaleRatio": f"{1 / slope:.9g}", "GADGETRON_ScaleOffset": f"{-intercept / slope:.9g}"}
            keys |= {"WindowCenter": round(centre), "WindowWidth": max(1, math.ceil(width))}
        else:  # a tiny rescale slope would leave no room for windows, which are integers
            keys["PhaseCycleIntensityScale"] = f"{slope:.9g}"
        meta = with_telling_title(image, bool(image.doubts)).meta | {name: [str(value)] for name, value in keys.items()}
        head = copy_of(image.head)
        head["image_type"] = MAGNITUDE  # Gadgetron's converters would shift or rescale any other type
        return replace(image, head=head, pixels=np.clip(stored, 0, self.largest).astype("<u2"), meta=meta)

    def _clipping(self, role: Role) -> Finding:
        text = f"Some pixels of the {role.title} series lie outside 0 to {self.largest}, and are clipped"
        if (finding := Finding("assumption", "clipped_pixels", text)) not in self._clipped:
            self._clipped.add(finding)
            report([finding])
        return finding

    def _scale(self, image: Image, role: Role) -> tuple[float, float, tuple[float, float]]:
        if role.unit:
            unit = image.number("FlowVelocity", 1) if role.unit == "cm/s" else 1
            return role.slope * unit, role.intercept * unit, (role.window[0] * unit, role.window[1] * unit)
        bright = image.number("PhaseCycleBrightness") or float(abs(image.pixels).max()) or 1.0
        self._intensity_slope = self._intensity_slope or bright / self.BRIGHT_PIXEL
        return self._intensity_slope, 0.0, (0.0, bright)
