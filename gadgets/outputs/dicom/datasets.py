"""MR Image Storage datasets from MRD images."""

import io
import re
from datetime import date, datetime, time

import numpy as np
from pydicom import Dataset, dcmwrite
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from gadgets.applications import role_of
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from gadgets.mrd.readouts import TICK_MS
from gadgets.outputs.integers import IntegerScale
from gadgets.version import VERSION
from recon.errors import InputError
from recon.models.echoes import MHZ_PER_TESLA

UCUM = {"%": "%", "Hz": "Hz", "1/s": "/s", "cm/s": "cm/s", "rad": "rad"}
TOWARDS_LPS = "rl", "ap", "fh"  # right to left, anterior to posterior, feet to head
PRIVATE_GROUP = 0x0077  # any odd group would do; the creator's name tells it from a vendor's
POSITIONS = {"HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL"}


def _text(text: str, most: int = 64) -> str:
    """A backslash would start another value. Validators count bytes, so the limit does too."""
    return text.replace("\\", "/").encode()[:most].decode(errors="ignore").strip()


def _name(text: str) -> str:
    return "=".join(_text("^".join(group.split("^")[:5])) for group in text.split("=")[:3])


def _decimal(value: float) -> str:
    return f"{float(value) + 0.0:.9g}"


def _date(text: str) -> str:
    """Only forms that begin with the year are certain. Any other gives no date rather than a wrong one."""
    match = re.match(r"(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))(?!\d)", text, re.ASCII)
    try:
        day = date(*(int(part) for part in match.groups() if part)) if match else None
    except ValueError:
        return ""
    return f"{day:%Y%m%d}" if day and 1850 < day.year < 2200 else ""


def _time(text: str) -> str:
    match = re.fullmatch(r"(?:(\d\d?):(\d\d?):(\d\d?)|(\d\d)(\d\d)(\d\d))(?:[.,]\d+)?(?:Z|[+-][\d:]+)?", text, re.ASCII)
    try:
        return f"{time(*(int(part) for part in match.groups() if part)):%H%M%S}" if match else ""  # type: ignore[arg-type]
    except ValueError:
        return ""


def _is_uid(text: str) -> bool:
    return len(text) <= 64 and re.fullmatch(r"[12](\.(0|[1-9][0-9]*))+", text) is not None


class DicomEncoder:
    """For the images of one reconstruction."""

    def __init__(self, header: Header) -> None:
        self.header, self.scale, self.now = header, IntegerScale(header.bits_stored), datetime.now()
        self._run = generate_uid(None)
        self._shared: Dataset | None = None

    def _uid(self, *parts: object) -> str:
        return generate_uid(None) if not parts else f"2.25.{generate_uid('1.', [self._run, repr(parts)])[2:38]}"

    def _number(self, path: str) -> float | None:
        return for_label(lambda: self.header.positive(path))

    def _study(self) -> Dataset:
        read, d = self.header.text, Dataset()
        d.SpecificCharacterSet, d.SOPClassUID, d.Modality = "ISO_IR 192", MRImageStorage, "MR"
        d.PatientName = _name(read("subjectInformation/patientName"))
        d.PatientID = _text(read("subjectInformation/patientID"))
        d.PatientBirthDate = _date(read("subjectInformation/patientBirthdate"))
        d.PatientSex = sex if (sex := read("subjectInformation/patientGender").upper()) in ("M", "F", "O") else ""
        if weight := self._number("subjectInformation/patientWeight_kg"):
            d.PatientWeight = f"{weight:.6g}"
        study, frame = read("studyInformation/studyInstanceUID"), read("measurementInformation/frameOfReferenceUID")
        d.StudyInstanceUID = study if _is_uid(study) else self._uid("study")
        d.FrameOfReferenceUID, d.PositionReferenceIndicator = frame if _is_uid(frame) else self._uid("frame"), ""
        d.StudyDate, d.StudyTime = _date(read("studyInformation/studyDate")), _time(read("studyInformation/studyTime"))
        d.StudyID = _text(read("studyInformation/studyID"), 16)
        d.AccessionNumber = _text(read("studyInformation/accessionNumber"), 16)
        d.StudyDescription = _text(read("studyInformation/studyDescription"))
        d.ReferringPhysicianName = _name(read("studyInformation/referringPhysicianName"))
        d.ProtocolName, d.Laterality = _text(read("measurementInformation/protocolName")), ""
        d.PatientPosition = pose if (pose := read("measurementInformation/patientPosition")) in POSITIONS else ""
        d.Manufacturer = _text(read("acquisitionSystemInformation/systemVendor"))
        d.ManufacturerModelName = _text(read("acquisitionSystemInformation/systemModel"))
        d.InstitutionName = _text(read("acquisitionSystemInformation/institutionName"))
        d.SoftwareVersions = f"phasecycle {VERSION}"
        d.DerivationDescription = "Reconstructed by phasecycle: research software, not for diagnosis"
        d.ContentDate, d.ContentTime = self.now.strftime("%Y%m%d"), self.now.strftime("%H%M%S")
        d.ScanningSequence, d.SequenceVariant, d.EchoTrainLength = "RM", "NONE", None
        repetition = self._number("sequenceParameters/TR")
        d.RepetitionTime = _decimal(repetition) if repetition else None
        if field_t := for_label(lambda: self.header.field_t):
            d.MagneticFieldStrength, d.ImagingFrequency = f"{field_t:.4g}", _decimal(field_t * MHZ_PER_TESLA)
        d.SamplesPerPixel, d.PhotometricInterpretation = 1, "MONOCHROME2"
        d.BitsAllocated, d.BitsStored, d.HighBit = 16, 16, 15
        return d

    def dataset(self, image: Image) -> Dataset:
        if image.pixels.ndim != 2 or image.pixels.dtype.kind == "c" or image.pixels.dtype.name in ("uint32", "int32"):
            raise InputError(
                "Only real, 2D, single-channel images of up to 16 bits can become DICOM; use a phasecycle chain."
            )
        image, head, role = self.scale(image), image.head, role_of(image.application, image.role)
        self._shared = self._shared or self._study()
        d, series = Dataset(), int(head["image_series_index"])
        d.update(self._shared)
        d.SeriesInstanceUID, d.SOPInstanceUID = self._uid(series), self._uid(*image.identity) if role else self._uid()
        d.SeriesNumber = int(min(self._number("measurementInformation/initialSeriesNumber") or 0, 1e6)) * 100 + series
        d.InstanceNumber = int(image.number("GADGETRON_ImageNumber", int(head["image_index"])))
        d.SeriesDescription = _text(f"{_text(d.ProtocolName, 36)} {image.text('SeriesDescriptionAdditional')}")
        d.ImageType = ["DERIVED", "PRIMARY", *(role.dicom_type if role else ["OTHER"])]
        d.ImageComments = image.text("ImageComments")[:10_000]
        d.EchoTime = _decimal(image.number("EchoTime")) if "EchoTime" in image.meta else None
        d.EchoNumbers, d.AcquisitionNumber, d.ScanOptions = int(head["contrast"]) + 1, int(head["repetition"]) + 1, ""
        _time_in_cycle(d, image)
        _place(d, image)
        _describe_flow(d, image)
        _describe_values(d, image)
        if record := image.provenance:
            d.private_block(PRIVATE_GROUP, "phasecycle", create=True).add_new(1, "UT", str(record))
        if role and (bits := self.header.bits_stored) and image.pixels.max() < 2**bits:
            d.BitsStored, d.HighBit = bits, bits - 1
        d.file_meta = FileMetaDataset()
        d.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        return d


def _time_in_cycle(d: Dataset, image: Image) -> None:
    if not (frames := int(image.number("PhaseCycleFrames"))):
        return
    d.ScanOptions, d.CardiacNumberOfImages, d.NumberOfTemporalPositions = "CG", frames, frames
    stamped_ms = int(image.head["physiology_time_stamp"][0]) * TICK_MS
    d.TriggerTime = _decimal(image.number("PhaseCycleTriggerTime", stamped_ms))
    d.TemporalPositionIdentifier = int(image.head["phase"]) + 1
    if 1 <= (beat_ms := image.number("PhaseCycleHeartbeat")) < 1e6:
        d.NominalInterval, d.HeartRate = round(beat_ms), round(60_000 / beat_ms)


def _describe_flow(d: Dataset, image: Image) -> None:
    """In the standard's tags, and in the sequence's name, where programs written for Siemens' images look."""
    if image.application != "flow":
        return
    d.SequenceName = f"pc{d.MRAcquisitionType.lower()}1"
    if not (venc := image.number("FlowVelocity")):
        return
    direction, encoding = np.array(image.meta["PhaseCycleDirection"], float), Dataset()
    encoding.VelocityEncodingDirection = direction.tolist()
    encoding.VelocityEncodingMinimumValue, encoding.VelocityEncodingMaximumValue = -venc, venc
    d.PhaseContrast, d.MRVelocityEncodingSequence = "YES", [encoding]
    way = TOWARDS_LPS[int(abs(direction).argmax())][:: 1 if direction[abs(direction).argmax()] > 0 else -1]
    d.SequenceName += f"_v{venc:03.0f}{'in' if image.role == 'velocity_slice' else way}"


def _place(d: Dataset, image: Image) -> None:
    """MRD gives the position of pixel N // 2; DICOM wants that of the first."""
    head, (rows, columns) = image.head, image.pixels.shape
    width, height, thickness = head["field_of_view"].astype(float)
    along, down = head["read_dir"].astype(float), head["phase_dir"].astype(float)
    corner = head["position"] - columns // 2 * width / columns * along - rows // 2 * height / rows * down
    d.Rows, d.Columns, d.SliceThickness, d.SliceLocation = rows, columns, _decimal(thickness), _decimal(image.height)
    d.PixelSpacing = [_decimal(height / rows), _decimal(width / columns)]
    d.ImagePositionPatient = [_decimal(value) for value in corner]
    d.ImageOrientationPatient = [_decimal(value) for value in (*along, *down)]
    d.InPlanePhaseEncodingDirection, d.MRAcquisitionType = "COL", image.text("PhaseCycleAcquisition")
    if d.MRAcquisitionType == "3D":
        d.SpacingBetweenSlices = d.SliceThickness


def _describe_values(d: Dataset, image: Image) -> None:
    d.PixelRepresentation = int(image.pixels.dtype.kind == "i")
    d.add_new("PixelData", "OW", image.pixels.tobytes())
    if "WindowWidth" in image.meta:
        d.WindowCenter = _decimal(image.number("WindowCenter"))
        d.WindowWidth = _decimal(max(1, image.number("WindowWidth")))
    if "RescaleSlope" not in image.meta:
        return
    slope = image.number("RescaleSlope", 1)
    intercept = image.number("RescaleIntercept")
    unit = image.text("PhaseCycleUnits")
    d.RescaleSlope, d.RescaleIntercept, d.RescaleType = _decimal(slope), _decimal(intercept), _text(unit) or "US"
    if unit in UCUM:
        code, mapping = Dataset(), Dataset()
        code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = UCUM[unit], "UCUM", unit
        mapping.MeasurementUnitsCodeSequence = [code]
        mapping.LUTLabel = _text(image.role, 16)
        mapping.LUTExplanation = _text(image.text("SeriesDescriptionAdditional"))
        mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
        mapping.add_new("RealWorldValueLastValueMapped", "US", 65535)
        mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = slope, intercept
        d.RealWorldValueMappingSequence = [mapping]


def file_bytes(dataset: Dataset) -> bytes:
    file = io.BytesIO()
    dcmwrite(file, dataset, enforce_file_format=True)
    return file.getvalue()
