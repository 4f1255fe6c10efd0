"""The bytes of a DICOM file. A scan's images share most of their elements, so pydicom encodes each of those once."""

from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from pydicom import Dataset
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.dataelem import DataElement
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element
from pydicom.uid import PYDICOM_IMPLEMENTATION_UID, ExplicitVRLittleEndian

from gadgets.version import VERSION

PREAMBLE = bytes(128) + b"DICM"
CHARACTER_SET = "ISO_IR 192"  # UTF-8
REMEMBERED = 4096  # elements: those of each slice and frame of a series
# Where the dictionary lacks an element, or leaves its type open. Any odd group would do for our own; the creator's name
# tells it from a vendor's.
PRIVATE = {"PrivateCreator": 0x0077_0010, "Provenance": 0x0077_1001}
TYPES = {"PrivateCreator": "LO", "Provenance": "UT", "PixelData": "OW"}
TYPES |= dict.fromkeys(("PixelPaddingValue", "RealWorldValueFirstValueMapped", "RealWorldValueLastValueMapped"), "US")


class Tags(SimpleNamespace):
    """Values by their keywords. Several values are a tuple, and a sequence is the `Tags` of its one item."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(vars(self).items()))


class FileEncoder:
    def __init__(self) -> None:
        self._encoded = lru_cache(REMEMBERED, typed=True)(_encoded)  # it holds a patient, so it ends with the scan

    def __call__(self, tags: Tags, pixels: bytes) -> bytes:
        meta = Tags(
            FileMetaInformationVersion=b"\0\1",
            MediaStorageSOPClassUID=tags.SOPClassUID,
            MediaStorageSOPInstanceUID=tags.SOPInstanceUID,
            TransferSyntaxUID=ExplicitVRLittleEndian,
            ImplementationClassUID=PYDICOM_IMPLEMENTATION_UID,
            ImplementationVersionName=f"PHASECYCLE {VERSION}"[:16],
        )
        group = self._joined(meta)
        length = self._joined(Tags(FileMetaInformationGroupLength=len(group)))
        return b"".join([PREAMBLE, length, group, self._joined(tags), _encoded("PixelData", pixels)[1]])

    def _joined(self, tags: Tags) -> bytes:
        elements = sorted([self._encoded(keyword, value) for keyword, value in vars(tags).items()])
        return b"".join([element for _, element in elements])


def _encoded(keyword: str, value: Any) -> tuple[int, bytes]:
    """With its tag."""
    element = _element(keyword, value)
    file = DicomBytesIO()
    file.is_little_endian = True
    file.is_implicit_VR = False
    write_data_element(file, element, CHARACTER_SET)
    return int(element.tag), file.getvalue()


def _element(keyword: str, value: Any) -> DataElement:
    if isinstance(value, Tags):
        item = Dataset()
        for name, own in vars(value).items():
            item.add(_element(name, own))
        value = [item]
    tag = tag_for_keyword(keyword) or PRIVATE[keyword]
    return DataElement(
        tag, TYPES.get(keyword) or dictionary_VR(tag), list(value) if isinstance(value, tuple) else value
    )
