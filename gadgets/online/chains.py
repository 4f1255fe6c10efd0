"""What a chain asks of phasecycle. A chain is only ever read: nothing it names is imported or opened."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from gadgets.mrd.xmltext import decode_text, parse_xml, printable, without_declaration
from gadgets.online import open_recon
from gadgets.online.request import Request
from gadgets.settings import APPLICATIONS, known_name
from recon.errors import InputError
from recon.findings import Finding

UNKNOWN_CHAIN = Finding(
    "assumption",
    "unknown_chain",
    "The requested chain is not one of phasecycle's, so its gadgets and their properties are not used",
)
# Clients built on python-ismrmrd-server send these whatever the reconstruction is.
STOCK_KEYS = {"options", "sendoriginal", "freetext", "comparison"}
NODE_PARTS = "execute", "connect", "readers", "writers"  # the children of <external> that hold no settings
HOW = 'write a setting as <property name="..." value="..."/>, inside the <configuration> of <external>'


def shipped_chains() -> dict[str, Path]:
    return {path.name: path for path in sorted(Path(__file__).parents[1].glob("config_xml/phasecycle_*.xml"))}


def request_by_name(name: str) -> Request:
    stem = re.sub(r"^phasecycle_?|\.xml$", "", name.strip().lower())
    if path := shipped_chains().get(f"phasecycle_{stem}.xml"):
        return request_inline(path.read_bytes())
    if stem == open_recon.CONFIG_NAME:
        return Request(from_open_recon=True)
    if stem == open_recon.DEPENDENCY_CONFIG_NAME:
        return Request(noise_only=True)
    if stem in APPLICATIONS:  # another package's, which has no chain here
        return Request({"application": stem})
    return Request(findings=() if stem in ("", "default") else (UNKNOWN_CHAIN,))


def request_inline(document: bytes) -> Request:
    """From a whole chain, the <configuration> of a <connect> node, or the bare name or JSON that FIRE may send."""
    content = without_declaration(decode_text(document))
    if not content:
        return Request(from_gadgetron=True)
    if is_json(document):
        return with_parameters(Request(), document)
    if not content.startswith("<"):
        return request_by_name(content)
    root = parse_xml(document, "chain")
    if not any(root.find(tag) is not None for tag in ("stream", "gadget", "readers", "reader", "external")):
        return Request(_settings_in(root), from_gadgetron=True)
    dicom = any("Dicom" in (name.text or "") for name in root.iter("classname"))
    if root.findall("property") or root.findall(".//stream/property"):
        raise InputError(f"The chain has a property outside any node; {HOW}.")
    executed = [node for node in root.iter("external") if node.find("execute[@name='gadgets']") is not None]
    nodes = executed or [node for node in root.iter("external") if node.find("execute") is None][:1]
    if not nodes:
        return Request(dicom=dicom, findings=(UNKNOWN_CHAIN,))
    misplaced = {known_name(_name_of(entry)) for gadget in root.iter("gadget") for entry in gadget.iter("property")}
    findings = tuple(
        Finding(
            "assumption",
            "misplaced_property",
            f"The property {name} belongs to another gadget, so it is not applied",
            "move it into the <external> node",
        )
        for name in sorted(filter(None, misplaced))
    )
    own = [pair for node in nodes for pair in _settings_in(node).items()]
    return Request(_application(nodes[0]) | dict(own), dicom, findings=findings)


def _application(node: Element) -> dict[str, str]:
    if (execute := node.find("execute")) is None:
        return {}
    if (target := execute.get("target", "").lower()) not in APPLICATIONS:
        raise InputError(
            f"The chain's target {printable(target, 40)!r} is unknown; use one of {', '.join(APPLICATIONS)}."
        )
    return {"application": target}


def _settings_in(node: Element) -> dict[str, str]:
    """Of an <external> node, or of its <configuration>. Whatever else it holds is refused, and so never dropped."""
    parts = [node, *node.findall("configuration")]
    entries = [child for part in parts for child in part if child.tag not in (*NODE_PARTS, "configuration")]
    strays = [entry.tag for entry in entries if entry.tag != "property"]
    strays += [text.strip() for part in parts for text in (part.text or "", *part.attrib) if text.strip()]
    if strays := [text for text in strays if text != "name"]:
        raise InputError(f"The chain holds {printable(strays[0], 40)!r}, which is no property; {HOW}.")
    return dict(map(_property, entries))


def _name_of(entry: Element) -> str:
    return (entry.get("name") or entry.findtext("name") or "").strip()


def _property(entry: Element) -> tuple[str, str]:
    """Gadgetron takes a name and a value as attributes, or as child elements."""
    name = _name_of(entry)
    parts = sorted([*entry.attrib, *(child.tag for child in entry)])
    if not name or parts != ["name", "value"] or (entry.text or "").strip():
        raise InputError(f"The chain's property {printable(name, 40)!r} has no clear name and value; {HOW}.")
    return name, entry.get("value", entry.findtext("value", "")).strip()


def is_json(text: bytes) -> bool:
    """Any other text is a client's log line."""
    content = decode_text(text)
    behind_a_comment = '"parameters"' in content and re.search(r"^ *\{", content, re.MULTILINE)
    return not content.startswith("<") and bool(re.match(r"(\[\s*)?\{", content) or behind_a_comment)


def with_parameters(request: Request, text: bytes) -> Request:
    """Apply OpenRecon's JSON message, on top of what the chain set."""
    if not is_json(text):
        return request
    given = _json_parameters(text)
    names = [given.pop(key) for wanted in ("customconfig", "config") for key in list(given) if key.lower() == wanted]
    if name := next(filter(None, names), ""):
        named = request_by_name(name)
        dicom = request.dicom or named.dicom
        findings = request.findings + named.findings
        if named.settings:
            findings = tuple(finding for finding in findings if finding != UNKNOWN_CHAIN)
        request = replace(request, settings=request.settings | named.settings, dicom=dicom, findings=findings)
        request = replace(request, from_open_recon=request.from_open_recon or named.from_open_recon)
    given |= open_recon.settings_in(given.pop(open_recon.TEXT_FIELD, ""))
    stock = [key for key in given if key.lower() in STOCK_KEYS]
    unused = f"The parameters {', '.join(stock)} mean nothing to phasecycle, and are not used"
    ignored = (Finding("assumption", "unused_parameters", unused),) if stock else ()
    settings = request.settings | {key: value for key, value in given.items() if key not in stock}
    return replace(request, settings=settings, findings=request.findings + ignored)


def _json_parameters(text: bytes) -> dict[str, str]:
    """Settings count both under `parameters` and beside it."""
    given: dict[str, Any] = {}
    try:
        for key, value in json.loads(decode_text(text)).items():
            if key.lower() == "parameters":
                given |= dict((value or {}).items())
            elif key.lower() != "version":
                given[key] = value
        return {key: "" if value is None else str(value) for key, value in given.items()}
    except (ValueError, AttributeError, RecursionError):
        raise InputError('The JSON message cannot be read; send {"parameters": {name: value}}.') from None
