"""2D MRD images: their fixed header and their attributes."""

import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from html import escape

import numpy as np
from ismrmrd.hdf5 import image_header_dtype

from gadgets.mrd.provenance import Provenance, parse_provenance
from gadgets.mrd.xmltext import parse_xml, printable
from recon.findings import Finding, warnings_in

IMAGE_HEAD: np.dtype[np.void] = image_header_dtype
PIXEL_TYPES = {
    i + 1: np.dtype(code) for i, code in enumerate(("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"))
}
PIXEL_CODES = {kind: code for code, kind in PIXEL_TYPES.items()}
MAGNITUDE = 1
PHASE = 2
REAL = 3
Meta = dict[str, list[str]]
OWN_DOCUMENT = b'<?xml version="1.0"?><ismrmrdMeta>%b</ismrmrdMeta>'
OWN_ENTRY = re.compile(rb"<meta><name>\w+</name>(?:<value>[ -;=-~]{0,10000}</value>){0,99}</meta>")  # in ASCII
FAILED_SCAN = Finding(
    "doubt", "incomplete_scan", "the scan is incomplete, as it failed before all its images were made"
)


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
    def provenance(self) -> Provenance | None:
        return parse_provenance(self.text("PhaseCycleProvenance"))

    @property
    def findings(self) -> list[Finding]:
        return [read_finding(text) for text in self.meta.get("PhaseCycleFindings", [])]

    @property
    def warnings(self) -> list[str]:
        return self.meta.get("PhaseCycleWarnings", [])

    @property
    def doubts(self) -> list[str]:
        """The warning that holds them all, if there are any. It comes first."""
        return self.warnings[:1] if any(finding.level == "doubt" for finding in self.findings) else []

    @property
    def window(self) -> tuple[float, float] | None:
        """The lowest and the highest value to show, where the whole volume has decided that."""
        with suppress(KeyError, ValueError):
            low, high = map(float, self.meta["PhaseCycleWindow"])
            if 0 < high - low < math.inf:
                return low, high
        return None

    def as_incomplete(self) -> "Image":
        """For one of a scan that failed after it was labelled."""
        if self.text("PhaseCycleIncomplete"):
            return self
        recorded = finding_attributes([FAILED_SCAN, *self.findings])
        earlier = self.doubts
        doubt = recorded["PhaseCycleWarnings"][0]
        recorded["PhaseCycleWarnings"] = [doubt, *(text for text in self.warnings if text not in earlier)]
        for name in {"ImageComments"} | {"GADGETRON_ImageComment"} & self.meta.keys():
            recorded[name] = [f"{doubt} {self.text(name).removeprefix(' '.join(earlier)).lstrip('; ')}".strip()]
        return replace(self, meta=self.meta | recorded | {"PhaseCycleIncomplete": ["1"]})

    def with_assumption(self, finding: Finding) -> "Image":
        recorded = finding_attributes([*self.findings, finding])
        return replace(self, meta=self.meta | recorded | {"PhaseCycleWarnings": [*self.warnings, str(finding)]})

    @property
    def identity(self) -> tuple[int, ...]:
        """Equal for an image and a later one that replaces it."""
        names = "image_series_index", "repetition", "slice", "set", "contrast", "phase", "image_index"
        return tuple(int(self.head[name]) for name in names)

    @property
    def height(self) -> float:
        return float(self.head["position"] @ self.head["slice_dir"])

    def values(self) -> np.ndarray:
        """The pixels in physical units, and NaN where they hold no value."""
        values = self.pixels * np.float32(self.number("RescaleSlope", 1)) + np.float32(self.number("RescaleIntercept"))
        if "PhaseCyclePadding" in self.meta:
            values[self.pixels == self.number("PhaseCyclePadding")] = np.nan
        return values

    def serialised(self) -> tuple[np.ndarray, bytes]:
        """The header, completed, and the attribute XML."""
        entries = "".join([_meta_entry(name, *values) for name, values in self.meta.items()])
        attributes = OWN_DOCUMENT % entries.encode("ascii", "xmlcharrefreplace")
        head = copy_of(self.head)
        head["data_type"] = PIXEL_CODES[self.pixels.dtype]
        head["attribute_string_len"] = len(attributes)
        return head, attributes


def copy_of(head: np.ndarray) -> np.ndarray:
    """NumPy's own copy goes field by field, and 4D flow has thousands of images."""
    return np.frombuffer(bytearray(head.tobytes()), head.dtype).reshape(())


@lru_cache(256)  # most attributes are the same for all images of a scan
def _meta_entry(name: str, *values: str) -> str:
    listed = "".join(f"<value>{escape(printable(value, 10_000), quote=False)}</value>" for value in values)
    return f"<meta><name>{escape(name, quote=False)}</name>{listed}</meta>"


def parse_meta(attributes: bytes) -> Meta:
    """Our own are cut into their entries first, since a scan's images share most of those."""
    entries = OWN_ENTRY.findall(attributes)
    if attributes != OWN_DOCUMENT % b"".join(entries):
        return {name: list(values) for name, values in _entries_in(attributes)}
    return {name: list(values) for entry in entries for name, values in _own_entry(entry)}


def _entries_in(document: bytes) -> list[tuple[str, list[str]]]:
    if not document.strip(b"\0 \n"):
        return []
    entries = parse_xml(document, "image's attribute string").findall("meta")
    return [(one.findtext("name") or "", [value.text or "" for value in one.findall("value")]) for one in entries]


@lru_cache(1024)
def _own_entry(entry: bytes) -> list[tuple[str, list[str]]]:
    return _entries_in(OWN_DOCUMENT % entry)


def finding_attributes(findings: Iterable[Finding]) -> Meta:
    """Findings as an image carries them: as text for people, and as JSON for programs."""
    distinct = dict.fromkeys(findings)
    attributes = {
        "PhaseCycleNotes": [finding.text for finding in distinct if finding.level == "note"],
        "PhaseCycleWarnings": warnings_in(distinct),
        "PhaseCycleFindings": [json.dumps({key: v for key, v in vars(one).items() if v}) for one in distinct],
    }
    return {name: values for name, values in attributes.items() if values}


@lru_cache(256)
def read_finding(text: str) -> Finding:
    try:
        hash(finding := Finding(**json.loads(text)))  # a TypeError, if lists stand in for its text
        ", ".join(finding.withheld)  # likewise, if these are no names
    except (ValueError, TypeError, RecursionError):
        return Finding("doubt", "damaged_record", "the record of what was found is damaged")
    return replace(finding, withheld=tuple(finding.withheld))


def vector_text(direction: np.ndarray) -> list[str]:
    return [f"{component:.9f}" for component in direction]
