"""Write a header, for data that come without one."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any
from xml.etree import ElementTree

from gadgets.mrd.header import Header
from gadgets.mrd.images import finding_attributes, read_finding
from gadgets.mrd.xmltext import printable
from recon.findings import Finding

FINDING = "PhaseCycleFinding"  # a user parameter: what the reader of a file assumed or doubts
SECTIONS = (
    *("version", "subjectInformation", "studyInformation", "measurementInformation", "acquisitionSystemInformation"),
    *("experimentalConditions", "encoding", "sequenceParameters", "userParameters"),
)


def header_of(**sections: Any) -> Header:
    """A dict gives child elements, a list repeats its element, and None leaves it out."""
    root = ElementTree.Element("ismrmrdHeader")
    for section in sections.items():
        _add(root, *section)
    return _written(root)


def with_sections(header: Header, **sections: Any) -> Header:
    """A copy in which these take the place of any that it had."""
    root = deepcopy(header.root)
    root[:] = [child for child in root if child.tag not in sections]
    for section in sections.items():
        _add(root, *section)
    return _written(root)


def with_parameters(header: Header, values: Mapping[str, float]) -> Header:
    """A copy that also has these user parameters."""
    root = deepcopy(header.root)
    if (parameters := root.find("userParameters")) is None:
        parameters = ElementTree.SubElement(root, "userParameters")
    _add(parameters, "userParameterDouble", [{"name": name, "value": value} for name, value in values.items()])
    kinds = "userParameterLong", "userParameterDouble"  # the schema has them first, in this order
    parameters[:] = sorted(parameters, key=lambda child: kinds.index(child.tag) if child.tag in kinds else len(kinds))
    return _written(root)


def with_findings(header: Header, findings: Sequence[Finding]) -> Header:
    """A copy that also has these `findings`."""
    if not findings:
        return header
    root = deepcopy(header.root)
    if (parameters := root.find("userParameters")) is None:
        parameters = ElementTree.SubElement(root, "userParameters")
    for text in finding_attributes(findings)["PhaseCycleFindings"]:
        _add(parameters, "userParameterString", {"name": FINDING, "value": text})
    return _written(root)


def findings_in(header: Header) -> list[Finding]:
    elements = header.root.findall(f"userParameters/userParameterString[name='{FINDING}']")
    return [read_finding(element.findtext("value") or "") for element in elements]


def _add(parent: ElementTree.Element, name: str, content: Any) -> None:
    for item in content if isinstance(content, list) else [content]:
        if isinstance(item, dict):
            element = ElementTree.SubElement(parent, name)
            for child in item.items():
                _add(element, *child)
        elif item is not None:
            text = f"{item:.10g}" if isinstance(item, float) else str(item)
            ElementTree.SubElement(parent, name).text = printable(text, 10_000)


def _written(root: ElementTree.Element) -> Header:
    """In the schema's order, on which Gadgetron insists."""
    root[:] = sorted(root, key=lambda child: SECTIONS.index(child.tag) if child.tag in SECTIONS else len(SECTIONS))
    root.attrib = {"xmlns": "http://www.ismrm.org/ISMRMRD"}
    return Header(b'<?xml version="1.0"?>' + ElementTree.tostring(root))


def space(matrix: tuple[int, ...], fov_mm: tuple[float, ...]) -> dict[str, Any]:
    """Both are x, y, z."""
    return {
        "matrixSize": dict(zip("xyz", matrix, strict=True)),
        "fieldOfView_mm": dict(zip("xyz", fov_mm, strict=True)),
    }


def limit(count: int, centre: int = 0) -> dict[str, int]:
    return {"minimum": 0, "maximum": max(count, 1) - 1, "center": centre}


def parameters(**values: float | None) -> dict[str, Any]:
    known = [{"name": name, "value": value} for name, value in values.items() if value is not None]
    kinds = {"userParameterLong": int, "userParameterDouble": float}
    return {tag: [entry for entry in known if isinstance(entry["value"], kind)] for tag, kind in kinds.items()}
