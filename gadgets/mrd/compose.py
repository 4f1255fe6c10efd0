"""Write a header, for data that come without one."""

from typing import Any
from xml.etree import ElementTree

from gadgets.mrd.header import Header
from gadgets.mrd.xmltext import printable


def header_of(**sections: Any) -> Header:
    """A dict gives child elements, a list repeats its element, and None leaves it out."""

    def add(parent: ElementTree.Element, name: str, content: Any) -> None:
        for item in content if isinstance(content, list) else [content]:
            if isinstance(item, dict):
                element = ElementTree.SubElement(parent, name)
                for child in item.items():
                    add(element, *child)
            elif item is not None:
                ElementTree.SubElement(parent, name).text = printable(
                    f"{item:.10g}" if isinstance(item, float) else str(item)
                )

    root = ElementTree.Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    for section in sections.items():
        add(root, *section)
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
