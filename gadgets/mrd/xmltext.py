"""XML from outside, and text on its way into XML, DICOM and logs."""

import re
from xml.etree import ElementTree

from gadgets.mrd.limits import TEXT_BYTES
from recon.errors import InputError


class _NoDoctype(ElementTree.TreeBuilder):
    def doctype(self, name: str, public_id: str, system: str) -> None:
        raise ValueError("it declares a DOCTYPE")  # the only way to entities, and so to entity bombs


def parse_xml(document: bytes, what: str) -> ElementTree.Element:
    """Parse leniently, and drop the namespaces."""
    if len(document) > TEXT_BYTES:
        raise InputError(f"The {what} is over the limit of {TEXT_BYTES} bytes; remove what is embedded in it.")
    if document[:2] in (b"\xff\xfe", b"\xfe\xff"):
        text = document.decode("utf-16", "replace")
    else:
        declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]{1,30})", document)
        try:
            text = document.decode(declared[1].decode() if declared else "utf-8")
        except (ValueError, LookupError):  # converters write Latin-1 whatever they declare
            text = document.decode("latin-1")
    text = re.sub(r"^<\?xml[^>]*>", "", re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", text).lstrip("\ufeff \t\r\n"))
    try:
        root = ElementTree.fromstring(text, ElementTree.XMLParser(target=_NoDoctype()))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"The {what} is not usable XML ({error}); correct it or convert the scan again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def printable(text: str, most: int = 200) -> str:
    """One line without control characters."""
    return "".join(c if c.isprintable() else " " for c in text[:most]).strip()
