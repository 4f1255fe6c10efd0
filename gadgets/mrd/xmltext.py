"""Text and XML from outside, and text on its way into XML, DICOM and logs."""

import codecs
import re
from contextlib import suppress
from xml.etree import ElementTree

from gadgets.mrd.limits import TEXT_BYTES
from recon.errors import InputError

_WESTERN = {"utf-8", "ascii", "iso8859-1", "cp1252"}


def _read_as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Converters write that code page whatever they declare. Only the stray byte is read so, not the text around it."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252", "replace"), error.start + 1


codecs.register_error("phasecycle-stray-byte", _read_as_windows_1252)


def wide_encoding(document: bytes) -> str | None:
    """The form of UTF-16 or UTF-32 if any, in which this text begins with a mark or plain letters."""
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if re.match(r"\ufeff|[\x01-\xff]{2}", document[:8].decode(name, "replace")):
            return name
    return None


def decode_text(document: bytes) -> str:
    """Text in any Unicode encoding or a declared code page, without its byte-order mark and padding."""
    return _decode(document).strip("\ufeff\0 \t\r\n")


def _decode(document: bytes) -> str:
    if wide := wide_encoding(document):
        return document.decode(wide, "ignore")
    with suppress(UnicodeDecodeError):  # other encodings are hardly ever valid UTF-8 by chance
        return document.decode()
    if declared := re.match(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w.-]{1,30})", document):
        with suppress(ValueError, LookupError):
            name = codecs.lookup(declared[1].decode()).name
            if name not in _WESTERN and "<a>".encode(name) == b"<a>":
                return document.decode(name, "phasecycle-stray-byte")
    return document.decode("utf-8", "phasecycle-stray-byte")


def without_declaration(text: str) -> str:
    return re.sub(r"^<\?xml[^>]*>", "", text).strip()


def _declares_doctype(text: str) -> bool:
    """That is the only way to entities. Expat would go on expanding them after being told to stop."""
    at = text.find("<")
    while at >= 0 and text.startswith(("<!--", "<?"), at):
        end = text.find("-->", at + 4) if text.startswith("<!--", at) else text.find("?>", at + 2)
        at = text.find("<", end) if end >= 0 else -1
    return at >= 0 and text.startswith("<!", at)


def parse_xml(document: bytes, what: str) -> ElementTree.Element:
    """Parse leniently, and drop the namespaces."""
    if len(document) > TEXT_BYTES:
        raise InputError(f"The {what} is over the limit of {TEXT_BYTES} bytes; remove what is embedded in it.")
    text = without_declaration(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "", decode_text(document)))
    if _declares_doctype(text):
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
