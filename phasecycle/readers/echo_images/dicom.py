"""The planes of classic and enhanced DICOM files."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.datadict import tag_for_keyword
from pydicom.multival import MultiValue
from pydicom.pixels import pixel_array
from pydicom.uid import ImplicitVRLittleEndian

from phasecycle.readers.echo_images.planes import IMAGINARY, MAGNITUDE, PHASE, REAL, Plane, part_named, sequence_named
from recon.errors import InputError

MR_IMAGES = "1.2.840.10008.5.1.4.1.1.4", "1.2.840.10008.5.1.4.1.1.4.1", "1.2.840.10008.5.1.4.1.1.4.4"
GE_PARTS = MAGNITUDE, PHASE, REAL, IMAGINARY  # by its private element
PHILIPS_FRAME = 0x2005, 0x140F
SCALE_SLOPE = 0x100E
SIEMENS_COIL = 0x0051, 0x100F
DYNAMIC = "TemporalPositionIndex", "TemporalPositionIdentifier"
Find = Callable[..., Any]


def study_of(path: Path) -> str:
    with suppress(InputError), _reading(path):
        return str(_tags_of(path, "StudyInstanceUID").StudyInstanceUID)
    return ""


def patient_in(path: Path) -> list[str]:
    with _reading(path):
        file = _tags_of(path, "PatientName", "PatientID")
        return [str(file.get(name) or "") for name in ("PatientName", "PatientID")]


def dicom_planes(path: Path) -> list[Plane]:
    """None if it is no MR image, as a report or a DICOMDIR is not."""
    with _reading(path):
        file = _tags_of(path)
        if (file.get("SOPClassUID") or file.file_meta.get("MediaStorageSOPClassUID")) not in MR_IMAGES:
            return []
        shared = file.get("SharedFunctionalGroupsSequence") or []
        frames = file.get("PerFrameFunctionalGroupsSequence") or [pydicom.Dataset()]
        load = lru_cache(1)(partial(_frames, path))
        finders = [_finder(file, frame, *shared) for frame in frames]
        scan = _sections(finders[0])
        return [
            _plane(file, frames[index], find, scan, partial(_frame, load, index)) for index, find in enumerate(finders)
        ]


def _tags_of(path: Path, *names: str) -> Any:
    """These, or else all but the pixels. The file may lack its preamble."""
    return pydicom.dcmread(path, force=True, stop_before_pixels=True, specific_tags=list(names) or None)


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
            remedy = "is damaged, or compressed in a way that cannot be read; export it again without compression"
            raise InputError(f"The DICOM file {path.name!r} {remedy}.") from None
        raise InputError(f"The DICOM file {path.name!r} is truncated or damaged; export it again.") from None


def _finder(file: Any, *groups: Any) -> Find:
    """An enhanced file keeps each tag in some macro of the frame's group, or of the shared one."""
    macros = [one.value[0] for group in groups for one in group if one.VR == "SQ" and one.value and not one.is_private]

    places = *macros, file, *(file.get("RealWorldValueMappingSequence") or [])[:1]

    def find(*names: str, default: Any = None) -> Any:
        tags = map(tag_for_keyword, names)
        values = (place[tag].value for tag in tags for place in places if tag in place.keys())  # noqa: SIM118  Far quicker.
        return next((value for value in values if value is not None and value != ""), default)

    return find


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, MultiValue | list) else [value]


def _philips(file: Any, frame: Any, element: int) -> float | None:
    """A private number of group 2005. An enhanced file has them in each frame."""
    places = [*(frame[PHILIPS_FRAME].value if PHILIPS_FRAME in frame and frame[PHILIPS_FRAME].VR == "SQ" else ()), file]
    value = next((place[0x2005, element].value for place in places if (0x2005, element) in place), None)
    if isinstance(value, bytes):  # a file without types
        value = np.frombuffer(value, "<f4")[0] if element == SCALE_SLOPE else value.decode().strip("\0 ")
    return None if value is None else float(value)


def _scaling(file: Any, frame: Any, find: Find, part: str) -> tuple[float, float]:
    """The slope and the intercept. Philips has three places for them, and brightens each scan by a gain of its own."""
    is_philips = str(find("Manufacturer")).lower().startswith("philips")
    private = partial(_philips, file, frame) if is_philips else lambda element: None
    slope = float(find("RescaleSlope", "RealWorldValueSlope", default=private(0x140A) or 1))
    intercept = float(find("RescaleIntercept", "RealWorldValueIntercept", default=private(0x1409) or 0))
    gain = slope * scale if part != PHASE and (scale := private(SCALE_SLOPE)) else 1.0
    return slope / gain, intercept / gain


def _plane(file: Any, frame: Any, find: Find, scan: dict[str, Any], stored: Callable[[], np.ndarray]) -> Plane:
    along, down = np.array(find("ImageOrientationPatient", default=[np.nan] * 6), float).reshape(2, 3)
    height_mm, width_mm = map(float, find("PixelSpacing", default=[np.nan] * 2))
    part = part_named([*_listed(find("FrameType", "ImageType", default=""))[2:], find("ComplexImageComponent")])
    if part == MAGNITUDE and str(find("Manufacturer")).startswith("GE") and (0x0043, 0x102F) in file:
        kind = file[0x0043, 0x102F].value
        part = GE_PARTS[kind[0] if isinstance(kind, bytes) else kind]
    slope, intercept = _scaling(file, frame, find, part)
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
        scan=scan,
        stored_range=abs(slope) * 2 ** min(int(file.BitsStored), 32),
        read=lambda: stored() * slope + intercept,
        sequence=str(find("SequenceName", "PulseSequenceName", default="")),
        is_read_downwards=find("InPlanePhaseEncodingDirection") == "ROW",
        moment=f"{find('NominalCardiacTriggerDelayTime', 'TriggerTime')} {find(*DYNAMIC)}",
        coil=str(file[SIEMENS_COIL].value) if SIEMENS_COIL in file else "",
    )


def _frames(path: Path) -> np.ndarray:
    """All at once, since each reading parses the whole header."""
    with _reading(path):
        file = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in file.file_meta:
            file.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
        pixels = pixel_array(file)
        return pixels if int(file.get("NumberOfFrames") or 1) > 1 else pixels[None]


def _frame(load: Callable[[], np.ndarray], index: int) -> np.ndarray:
    if index >= len(frames := load()):
        raise InputError("A DICOM file has fewer frames than it lists; export it again.")
    return np.asarray(frames[index])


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
