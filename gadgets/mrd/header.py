"""The XML header, read leniently: only the fields in use must be there. Empty is absent; unreadable is not."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from gadgets.mrd.xmltext import decode_text, parse_xml, printable, without_declaration
from recon.errors import InputError
from recon.generics import Value
from recon.models.echoes import MHZ_PER_TESLA


@dataclass(frozen=True)
class Limit:
    minimum: int
    maximum: int
    centre: int | None


class UnreadableError(InputError):
    """A header value that is there, but is no number."""


def _number(text: str | None, name: str) -> float | None:
    if not (text := (text or "").strip()):
        return None
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise UnreadableError(
        f"The header's {name} is {printable(text, 40)!r}, which is no number",
        remedy="write it with plain digits and a decimal point, or override it with a setting",
    )


def for_label(read: Callable[[], Value]) -> Value | None:
    """A value that only labels the images is left blank if it is unreadable, and the scan goes on."""
    try:
        return read()
    except UnreadableError:
        return None


class Header:
    def __init__(self, document: bytes) -> None:
        # Files and the wire protocol hold the header as a C string, which UTF-16 would cut short.
        self.document = without_declaration(decode_text(document)).encode() if b"\0" in document[:4] else document
        self.root = parse_xml(document, "header")
        if self.root.tag != "ismrmrdHeader":
            raise InputError("The header is not an ISMRMRD header; convert the scan to ISMRMRD (MRD version 1).")

    def text(self, path: str) -> str:
        return printable((self.root.findtext(path) or "").strip(), 1000)

    def number(self, path: str) -> float | None:
        return _number(self.root.findtext(path), re.sub(r"^encoding\[\d+\]/", "", path))

    def positive(self, path: str) -> float | None:
        """Converters write 0 for what they do not know."""
        value = self.number(path)
        return value if value and value > 0 else None

    def numbers(self, path: str) -> list[float]:
        return [value for element in self.root.findall(path) if (value := _number(element.text, path)) is not None]

    def parameter(self, name: str) -> float | None:
        """A user parameter of any type."""
        for element in self.root.findall("userParameters/*"):
            if (element.findtext("name") or "").strip() == name:
                return _number(element.findtext("value"), name)
        return None

    def triple(self, path: str, encoding: int = 0) -> list[float | None]:
        """The x, y and z under a path in an encoding."""
        return [self.number(f"encoding[{encoding + 1}]/{path}/{axis}") for axis in "xyz"]

    def limit(self, counter: str, encoding: int = 0) -> Limit | None:
        path = f"encoding[{encoding + 1}]/encodingLimits/{counter}"
        low, high, centre = (self.number(f"{path}/{part}") for part in ("minimum", "maximum", "center"))
        if high is None or not 0 <= (low or 0) <= high <= 65535:
            return None
        return Limit(
            round(low or 0), round(high), round(centre) if centre is not None and 0 <= centre <= 65535 else None
        )

    def count(self, counter: str) -> int:
        limit = self.limit(counter)
        return limit.maximum - limit.minimum + 1 if limit else 1

    @property
    def field_t(self) -> float | None:
        """From the resonance frequency where there is one: the nominal strength is a few percent off."""
        hertz = self.positive("experimentalConditions/H1resonanceFrequency_Hz")
        return (
            hertz / (MHZ_PER_TESLA * 1e6)
            if hertz
            else self.positive("acquisitionSystemInformation/systemFieldStrength_T")
        )

    @property
    def bits_stored(self) -> int | None:
        """Of each pixel, as FIRE and OpenRecon clients declare it."""
        bits = self.parameter("BitsStored")
        if bits and not 8 <= bits <= 16:
            raise InputError(f"The header's BitsStored is {bits:g}; declare 8 to 16 bits, or leave it out.")
        return round(bits) if bits else None

    @property
    def trajectory(self) -> str:
        return self.text("encoding/trajectory").lower() or "cartesian"

    @property
    def sequence_type(self) -> str:
        return self.text("sequenceParameters/sequence_type")

    @property
    def coil_labels(self) -> tuple[str, ...]:
        """One for each channel, in their order; none unless they tell the channels apart."""
        elements = self.root.findall("acquisitionSystemInformation/coilLabel")
        for part in ("coilName", "coilNumber"):
            labels = tuple((element.findtext(part) or "").strip() for element in elements)
            if all(labels) and len(set(labels)) == len(labels):
                return labels
        return ()

    @property
    def measurement_id(self) -> str:
        return self.text("measurementInformation/measurementID")

    @property
    def noise_id(self) -> str:
        """The earlier measurement that holds this one's noise scan."""
        for element in self.root.findall("measurementInformation/measurementDependency"):
            if (element.findtext("dependencyType") or "").strip().lower() == "noise":
                return printable(element.findtext("measurementID") or "", 1000)
        return ""

    @property
    def noise_ids(self) -> list[str]:
        """The ids that it may have. A scanner gives its number alone; the rest is as in this scan's own id."""
        stem, _, _ = self.measurement_id.rpartition("_")
        return [
            *filter(None, [self.noise_id]),
            *([f"{stem}_{self.noise_id}"] if stem and self.noise_id.isdigit() else []),
        ]
