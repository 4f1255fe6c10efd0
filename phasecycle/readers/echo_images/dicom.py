"""The planes of classic and enhanced DICOM files."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.multival import MultiValue
from pydicom.pixels import pixel_array

from phasecycle.readers.echo_images.planes import IMAGINARY, MAGNITUDE, PHASE, REAL, Plane, part_named, sequence_named
from recon.errors import InputError

MR_IMAGES = "1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1", "1.2.840.10008.5.1.4.1.1.4.4"
GE_PARTS = MAGNITUDE, PHASE, REAL, IMAGINARY  # by its private element
Find = Callable[..., Any]


def study_of(path: Path) -> str:
    with suppress(InputError), _reading(path):
        return str(pydicom.dcmread(path, stop_before_pixels=True, specific_tags=["StudyInstanceUID"]).StudyInstanceUID)
    return ""


def patient_in(path: Path) -> list[str]:
    with _reading(path):
        file = pydicom.dcmread(path, stop_before_pixels=True, specific_tags=["PatientName", "PatientID"])
        return [str(file.get(name) or "") for name in ("PatientName", "PatientID")]


def dicom_planes(path: Path) -> list[Plane]:
    """None if it is no MR image, as a report or a DICOMDIR is not."""
    with _reading(path):
        file = pydicom.dcmread(path, stop_before_pixels=True)
        if (file.get("SOPClassUID") or file.file_meta.MediaStorageSOPClassUID) not in MR_IMAGES:
            return []
        shared = file.get("SharedFunctionalGroupsSequence") or []
        frames = file.get("PerFrameFunctionalGroupsSequence") or [pydicom.Dataset()]
        return [_plane(path, index, file, _finder(file, frame, *shared)) for index, frame in enumerate(frames)]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they quote values, which may name the patient
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # pydicom raises whatever a file leads it to
        if "plugins" in str(error) or isinstance(error, NotImplementedError):
            remedy = "is compressed in a way that no installed package reads; unpack it with dcmdjpeg or gdcmconv --raw"
            raise InputError(f"The DICOM file {path.name!r} {remedy}.") from None
        raise InputError(f"The DICOM file {path.name!r} is truncated or damaged; export it again.") from None


def _finder(file: Any, *groups: Any) -> Find:
    """An enhanced file keeps each tag in some macro of the frame's group, or of the shared one."""
    macros = [one.value[0] for group in groups for one in group if one.VR == "SQ" and one.value and not one.is_private]

    def find(*names: str, default: Any = None) -> Any:
        values = (place.get(name) for name in names for place in (*macros, file))
        return next((value for value in values if value is not None and value != ""), default)

    return find


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, MultiValue | list) else [value]


def _plane(path: Path, index: int, file: Any, find: Find) -> Plane:
    along, down = np.array(find("ImageOrientationPatient", default=[np.nan] * 6), float).reshape(2, 3)
    height_mm, width_mm = map(float, find("PixelSpacing", default=[np.nan] * 2))
    slope = float(find("RescaleSlope", default=1))
    intercept = float(find("RescaleIntercept", default=0))
    part = part_named([*_listed(find("FrameType", "ImageType", default=""))[2:], find("ComplexImageComponent")])
    if part == MAGNITUDE and str(find("Manufacturer")).startswith("GE") and (0x0043, 0x102F) in file:
        kind = file[0x0043, 0x102F].value
        part = GE_PARTS[kind[0] if isinstance(kind, bytes) else kind]
    return Plane(
        series=int(find("SeriesNumber", default=0)),
        part=part,
        te_ms=float(find("EffectiveEchoTime", "EchoTime", default=0)),
        echo_number=int(_listed(find("EchoNumbers", default=0))[0]),
        acquired=str(find("AcquisitionTime", default=str(find("FrameAcquisitionDateTime", default=""))[8:]))[:6],
        shape=(int(file.Rows), int(file.Columns)),
        corner=np.array(find("ImagePositionPatient", default=[np.nan] * 3), float).reshape(3),
        axes=np.array([along, down, np.cross(along, down)]),
        voxel_mm=(width_mm, height_mm, float(find("SliceThickness", "SpacingBetweenSlices", default=width_mm))),
        scan=_sections(find),
        stored_range=abs(slope) * 2 ** min(int(file.BitsStored), 32),
        read=partial(_values, path, index, slope, intercept),
    )


def _values(path: Path, index: int, slope: float, intercept: float) -> np.ndarray:
    with _reading(path):
        return pixel_array(path, index=index) * slope + intercept


def _sections(find: Find) -> dict[str, Any]:
    def text(*names: str) -> str | None:
        return None if (value := find(*names)) is None else str(value)

    def number(*names: str) -> float | None:
        return float(_listed(find(*names, default=0))[0]) or None

    def day(name: str) -> str | None:
        return (digits := text(name)) and f"{digits[:4]}-{digits[4:6]}-{digits[6:8]}"

    clock = text("StudyTime")
    return {
        "subjectInformation": {
            "patientName": text("PatientName"),
            "patientWeight_kg": number("PatientWeight"),
            "patientID": text("PatientID"),
            "patientBirthdate": day("PatientBirthDate"),
            "patientGender": text("PatientSex"),
        },
        "studyInformation": {
            "studyDate": day("StudyDate"),
            "studyTime": clock and ":".join(clock.partition(".")[0].ljust(6, "0")[at : at + 2] for at in (0, 2, 4)),
            "studyID": text("StudyID"),
            "accessionNumber": text("AccessionNumber"),
            "referringPhysicianName": text("ReferringPhysicianName"),
            "studyDescription": text("StudyDescription"),
            "studyInstanceUID": text("StudyInstanceUID"),
        },
        "measurementInformation": {
            "patientPosition": text("PatientPosition"),
            "protocolName": text("ProtocolName"),
            "frameOfReferenceUID": text("FrameOfReferenceUID"),
        },
        "acquisitionSystemInformation": {
            "systemVendor": text("Manufacturer"),
            "systemModel": text("ManufacturerModelName"),
            "systemFieldStrength_T": number("MagneticFieldStrength"),
            "institutionName": text("InstitutionName"),
        },
        "experimentalConditions": {
            "H1resonanceFrequency_Hz": round(1e6 * (number("ImagingFrequency", "TransmitterFrequency") or 0))
        },
        "sequenceParameters": {
            "TR": number("RepetitionTime"),
            "flipAngle_deg": number("FlipAngle"),
            "sequence_type": sequence_named(_listed(find("ScanningSequence", "EchoPulseSequence"))),
        },
    }
