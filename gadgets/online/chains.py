"""What a chain asks of phasecycle. A chain is only ever read: nothing it names is imported or opened."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

from gadgets.mrd.xmltext import parse_xml, printable
from gadgets.settings import APPLICATIONS
from recon.errors import InputError

UNKNOWN_CHAIN = "The requested chain is not one of phasecycle's, so the application was chosen from the data."


@dataclass
class Request:
    settings: dict[str, str] = field(default_factory=dict)
    dicom: bool = False  # answer with DICOM files instead of MRD images
    from_gadgetron: bool = False  # the peer is a Gadgetron node, not a client
    warning: str = ""


def shipped_chains() -> dict[str, Path]:
    package = Path(__file__).resolve().parent.parent
    folder = package / "config_xml" if (package / "config_xml").is_dir() else package.parent / "config_xml"
    return {path.name: path for path in sorted(folder.glob("phasecycle_*.xml"))}


def properties(configuration: Element | None) -> dict[str, str]:
    def part(element: Element, name: str) -> str:
        return element.get(name) or element.findtext(name) or ""

    return (
        {} if configuration is None else {part(p, "name"): part(p, "value") for p in configuration.findall("property")}
    )


def request_by_name(name: str) -> Request:
    stem = re.sub(r"^phasecycle_?|\.xml$", "", name.strip())
    if path := shipped_chains().get(f"phasecycle_{stem}.xml"):
        return request_inline(path.read_bytes())
    return Request(warning="" if stem in ("", "default") else UNKNOWN_CHAIN)


def request_inline(document: bytes) -> Request:
    """From a whole chain, the <configuration> of a <connect> node, or the bare name that FIRE may send."""
    content = re.sub(rb"^(\xef\xbb\xbf)?\s*<\?xml[^>]*>", b"", document).strip(b"\0 \t\r\n")
    if not content:
        return Request(from_gadgetron=True)
    if not content.startswith(b"<"):
        return request_by_name(content.decode(errors="replace"))
    root = parse_xml(document, "chain")
    if not any(root.find(tag) is not None for tag in ("stream", "gadget", "readers", "reader")):
        return Request(properties(root), from_gadgetron=True)
    dicom = any("Dicom" in (name.text or "") for name in root.iter("classname"))
    for node in root.iter("external"):
        execute = node.find("execute")
        if execute is None:
            return Request(properties(node.find("configuration")), dicom)
        if execute.get("name") == "gadgets":
            if (target := execute.get("target", "")) not in APPLICATIONS:
                raise InputError(
                    f"The chain's target {printable(target, 40)!r} is unknown; use one of {', '.join(APPLICATIONS)}."
                )
            return Request({"application": target} | properties(node.find("configuration")), dicom)
    return Request(dicom=dicom, warning=UNKNOWN_CHAIN)


def with_parameters(request: Request, text: bytes) -> Request:
    """Apply OpenRecon's JSON message. Any other text is a client's log line."""
    text = text.strip(b"\0 \t\r\n")
    if not text.startswith(b"{"):
        return request
    try:
        given = dict(json.loads(text).get("parameters") or {})
    except (ValueError, TypeError, RecursionError):
        raise InputError('The JSON message cannot be read; send {"parameters": {name: value}}.') from None
    names = [given.pop(key, "") for key in ("customconfig", "config")]
    if name := names[0] or names[1]:
        request = request_by_name(str(name))
    request.settings |= {key: "" if value is None else str(value) for key, value in given.items()}
    return request
