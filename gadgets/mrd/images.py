"""2D MRD images: their fixed header and their attributes."""

import math
from dataclasses import dataclass
from functools import lru_cache
from html import escape

import numpy as np

from gadgets.mrd.readouts import GEOMETRY, USER
from gadgets.mrd.xmltext import parse_xml, printable

IMAGE_HEAD = np.dtype(
    [
        ("version", "<u2"),
        ("data_type", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", (3,)),
        ("field_of_view", "<f4", (3,)),
        ("channels", "<u2"),
        *GEOMETRY,
        *((name, "<u2") for name in ("average", "slice", "contrast", "phase", "repetition", "set")),
        ("acquisition_time_stamp", "<u4"),
        ("physiology_time_stamp", "<u4", (3,)),
        ("image_type", "<u2"),
        ("image_index", "<u2"),
        ("image_series_index", "<u2"),
        *USER,
        ("attribute_string_len", "<u4"),
    ]
)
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
    def application(self) -> str:
        return self.text("PhaseCycleApplication")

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
        entries = "".join(_meta_entry(name, *values) for name, values in self.meta.items())
        attributes = f'<?xml version="1.0"?><ismrmrdMeta>{entries}</ismrmrdMeta>'.encode("ascii", "xmlcharrefreplace")
        head = self.head.copy()
        head["data_type"] = next(code for code, kind in PIXEL_TYPES.items() if kind == self.pixels.dtype)
        head["attribute_string_len"] = len(attributes)
        return head, attributes


@lru_cache(256)  # most attributes are the same for all images of a scan
def _meta_entry(name: str, *values: str) -> str:
    listed = "".join(f"<value>{escape(printable(value, 10_000), quote=False)}</value>" for value in values)
    return f"<meta><name>{escape(name, quote=False)}</name>{listed}</meta>"


def parse_meta(attributes: bytes) -> Meta:
    if not attributes.strip(b"\0 \n"):
        return {}
    entries = parse_xml(attributes, "image's attribute string").findall("meta")
    return {entry.findtext("name") or "": [value.text or "" for value in entry.findall("value")] for entry in entries}


def vector_text(direction: np.ndarray) -> list[str]:
    return [f"{component:.9f}" for component in direction]
