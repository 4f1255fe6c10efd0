"""Text and XML from outside, and text on its way into XML, DICOM and logs."""

import json
import re
from xml.etree import ElementTree

from bs4.dammit import EncodingDetector, UnicodeDammit

from gadgets.mrd.limits import TEXT_BYTES
from recon.errors import InputError

NOT_IN_XML = dict.fromkeys(set(range(32)) - set(b"\t\n\r"))  # control characters


def decode_text(content: bytes) -> str:
    """Text in any form of Unicode, in the code page that its XML declares, or else in Windows' Western one."""
    # These are tried in turn. Detectors that go by the statistics of the text garble some valid UTF-8.
    encodings = [json.detect_encoding(content), EncodingDetector.find_declared_encoding(content) or "", "cp1252"]
    # Converters that declare Latin-1 write Windows' superset of it.
    text = UnicodeDammit(content, encodings, exclude_encodings=["iso-8859-1"]).unicode_markup or ""
    return text.strip("\ufeff\0 \r\n")


def without_declaration(text: str) -> str:
    return re.sub(r"^<\?xml[^>]*>", "", text).strip()


def parse_xml(document: bytes, what: str) -> ElementTree.Element:
    """Parse leniently, and drop the namespaces."""
    if len(document) > TEXT_BYTES:
        raise InputError(f"The {what} is over the limit of {TEXT_BYTES} bytes; remove what is embedded in it.")
    text = without_declaration(decode_text(document).translate(NOT_IN_XML))
    if "<!DOCTYPE" in text:  # the only way to entities, which Expat would go on expanding after being told to stop
        raise InputError(f"The {what} declares a DOCTYPE, which no ISMRMRD or Gadgetron document needs; remove it.")
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(
            f"The {what} is not usable XML ({error})", remedy="correct it or convert the scan again", code="damaged_xml"
        ) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def printable(text: str, most: int = 200) -> str:
    """One line without control characters."""
    text = text[:most]
    return (text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)).strip()
