"""2D MRD images: their fixed header, their attributes, and their integer form for scanners."""

import math
from dataclasses import dataclass, replace
from xml.sax.saxutils import escape

import numpy as np

from gadgets.mrd.readouts import GEOMETRY, USER
from gadgets.mrd.roles import LARGEST_PIXEL, ROLES, Role
from gadgets.mrd.xmltext import parse_xml, printable
from recon.errors import DOUBT, warn

IMAGE_HEAD = np.dtype(
    [
        ("version", "<u2"), ("data_type", "<u2"), ("flags", "<u8"), ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", (3,)), ("field_of_view", "<f4", (3,)), ("channels", "<u2"), *GEOMETRY,
        *((name, "<u2") for name in ("average", "slice", "contrast", "phase", "repetition", "set")),
        ("acquisition_time_stamp", "<u4"), ("physiology_time_stamp", "<u4", (3,)),
        ("image_type", "<u2"), ("image_index", "<u2"), ("image_series_index", "<u2"), *USER,
        ("attribute_string_len", "<u4"),
    ]
)  # fmt: skip
PIXEL_TYPES = {
    i + 1: np.dtype(code) for i, code in enumerate(("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"))
}
MAGNITUDE, PHASE, REAL = 1, 2, 3
Meta = dict[str, list[str]]


@dataclass(frozen=True)
class Image:
    head: np.ndarray  # one IMAGE_HEAD record
    pixels: np.ndarray  # (y, x); images from other programs may be (channel, z, y, x)
    meta: Meta

    def text(self, name: str) -> str:
        return (self.meta.get(name) or [""])[0]

    def number(self, name: str, default: float = 0.0) -> float:
        try:
            value = float(self.text(name))
        except ValueError:
            return default
        return value if math.isfinite(value) else default

    @property
    def role(self) -> str:
        return self.text("PhaseCycleRole")

    @property
    def identity(self) -> tuple[int, ...]:
        """Equal for an image and a later one that replaces it."""
        names = "image_series_index", "repetition", "slice", "set", "contrast", "phase", "image_index"
        return tuple(int(self.head[name]) for name in names)

    @property
    def height(self) -> float:
        return float(self.head["position"] @ self.head["slice_dir"])

    def values(self) -> np.ndarray:
        """The pixels in physical units."""
        return self.pixels * np.float32(self.number("RescaleSlope", 1)) + np.float32(self.number("RescaleIntercept"))

    def serialised(self) -> tuple[np.ndarray, bytes]:
        """The header, completed, and the attribute XML."""
        entries = "".join(_meta_entry(name, values) for name, values in self.meta.items())
        attributes = f'<?xml version="1.0"?><ismrmrdMeta>{entries}</ismrmrdMeta>'.encode("ascii", "xmlcharrefreplace")
        head = self.head.copy()
        head["data_type"] = next(code for code, kind in PIXEL_TYPES.items() if kind == self.pixels.dtype)
        head["attribute_string_len"] = len(attributes)
        return head, attributes


def _meta_entry(name: str, values: list[str]) -> str:
    listed = "".join(f"<value>{escape(printable(value, 10_000))}</value>" for value in values)
    return f"<meta><name>{escape(name)}</name>{listed}</meta>"


def parse_meta(attributes: bytes) -> Meta:
    if not attributes.strip(b"\0 \n"):
        return {}
    entries = parse_xml(attributes, "image's attribute string").findall("meta")
    return {entry.findtext("name") or "": [value.text or "" for value in entry.findall("value")] for entry in entries}


class IntegerScale:
    """Turns one scan's float images into integers. Maps have fixed scales; intensities share one."""

    BRIGHT_PIXEL = 1000  # leaves room for later slices to be 32 times brighter

    MAP_BITS = 12  # what the roles' scales need

    def __init__(self, bits: int | None = None) -> None:
        """`bits` is what the receiver stores, if it has said so."""
        self.largest = min(2**bits - 1, LARGEST_PIXEL) if bits else LARGEST_PIXEL
        self._coarsening = 2 ** max(self.MAP_BITS - (bits or self.MAP_BITS), 0)
        self._intensity_slope = 0.0
        self._clipped: set[str] = set()

    def __call__(self, image: Image) -> Image:
        if image.pixels.dtype.kind in "ui":
            return image
        role = ROLES.get(image.role, ROLES["magnitude"])
        slope, intercept, (low, high) = self._scale(image, role)
        slope *= self._coarsening
        stored = np.rint((np.nan_to_num(image.pixels) - intercept) / slope)
        centre, width = (low + high) / 2, high - low
        scale = f"{role.title} [{role.unit or 'a.u.'}] = {slope:.6g} x pixel {intercept:+.6g}"
        warnings = image.meta.get("PhaseCycleWarnings", [])
        if stored.max() > self.largest + 1 or stored.min() < -1:  # a phase of pi rounds to one past the end
            warnings = [*warnings, self._clipping(role)]
        said = image.text("ImageComments")
        lead = [said, scale] if said.startswith(DOUBT) else [scale, said]  # viewers cut a long comment short
        comment = "; ".join(filter(None, [*lead, *(f"WARNING: {text}" for text in warnings if text not in said)]))
        meta = image.meta | {
            "ImageComments": [comment], "GADGETRON_ImageComment": [comment],
            "GADGETRON_WindowCenter": [str(round((centre - intercept) / slope))],
            "GADGETRON_WindowWidth": [str(max(1, round(width / slope)))],
        }  # fmt: skip
        meta |= {"PhaseCycleWarnings": warnings} if warnings else {}
        if role.unit:
            meta |= {"RescaleSlope": [f"{slope:.9g}"], "RescaleIntercept": [f"{intercept:.9g}"]}
            meta |= {
                "GADGETRON_ScaleRatio": [f"{1 / slope:.9g}"],
                "GADGETRON_ScaleOffset": [f"{-intercept / slope:.9g}"],
            }
            meta |= {"WindowCenter": [str(round(centre))], "WindowWidth": [str(max(1, math.ceil(width)))]}
        else:  # a tiny rescale slope would leave no room for windows, which are integers
            meta |= {"PhaseCycleIntensityScale": [f"{slope:.9g}"]}
            meta |= {"WindowCenter": meta["GADGETRON_WindowCenter"], "WindowWidth": meta["GADGETRON_WindowWidth"]}
        head = image.head.copy()
        head["image_type"] = MAGNITUDE  # Gadgetron's converters would shift or rescale any other type
        return replace(image, head=head, pixels=np.clip(stored, 0, self.largest).astype("<u2"), meta=meta)

    def _clipping(self, role: Role) -> str:
        message = f"Some pixels of the {role.title} series lie outside 0 to {self.largest}, and are clipped."
        if message not in self._clipped:
            self._clipped.add(message)
            warn(message)
        return message

    def _scale(self, image: Image, role: Role) -> tuple[float, float, tuple[float, float]]:
        if role.unit:
            unit = image.number("FlowVelocity", 1) if role.unit == "cm/s" else 1
            return role.slope * unit, role.intercept * unit, (role.window[0] * unit, role.window[1] * unit)
        bright = image.number("PhaseCycleBrightness") or float(abs(image.pixels).max()) or 1.0
        self._intensity_slope = self._intensity_slope or bright / self.BRIGHT_PIXEL
        return self._intensity_slope, 0.0, (0.0, bright)
