"""MR Image Storage files from MRD images."""

import hashlib
import io
from datetime import datetime, timedelta
from functools import reduce
from pathlib import Path

import numpy as np
from pydicom import dcmread, dcmwrite
from pydicom.uid import MRImageStorage

from gadgets.applications import role_of
from gadgets.intake.protocol.vendors import vendor_of
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from gadgets.mrd.readouts import TICK_MS
from gadgets.mrd.upright import READ_DOWNWARDS, RECORD, upright
from gadgets.outputs.dicom.elements import CHARACTER_SET, FileEncoder, Tags
from gadgets.outputs.dicom.identity import LONG_TEXT, identify, short_text, uid_of
from gadgets.outputs.integers import IntegerScale
from gadgets.outputs.titles import CHECK, checked
from gadgets.version import VERSION
from recon.errors import InputError
from recon.findings import Finding, report
from recon.models.echoes import MHZ_PER_TESLA

UCUM = {"%": "%", "Hz": "Hz", "1/s": "/s", "cm/s": "cm/s", "rad": "rad"}
TOWARDS_LPS = "rl", "ap", "fh"  # right to left, anterior to posterior, feet to head
DERIVATION = "Reconstructed by phasecycle: research software, not for diagnosis"
POSITIONS = {"HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL"}


def _decimal(value: float) -> str:
    return f"{float(value) + 0.0:.9g}"


class DicomEncoder:
    """For the images of one reconstruction. UIDs follow from the images, so that a PACS knows them again."""

    def __init__(self, header: Header) -> None:
        self.header = header
        self.scale = IntegerScale(header.bits_stored)
        self.now = datetime.now()
        self._shared: Tags | None = None
        self._series_uids: dict[int, str] = {}
        self._changed: list[Finding] = []
        self._encode = FileEncoder()
        self._first_series = int(min(self._number("measurementInformation/initialSeriesNumber") or 0, 1e6)) * 100
        self._stamps_count_from_midnight = vendor_of(header).name == "Siemens"  # of others, that is not known

    def _number(self, path: str) -> float | None:
        return for_label(lambda: self.header.positive(path))

    def _study(self, scan: str) -> Tags:
        read = self.header.text
        d = Tags()
        d.SpecificCharacterSet = CHARACTER_SET
        d.SOPClassUID = MRImageStorage
        d.Modality = "MR"
        if changes := identify(d, self.header, scan):
            text = f"The header's values do not fit DICOM, so {', '.join(changes)}"
            self._changed = [Finding("assumption", "identifiers_changed", text, "check where the PACS files them")]
            report(self._changed)
        d.PatientSex = sex if (sex := read("subjectInformation/patientGender").upper()) in ("M", "F", "O") else ""
        if weight := self._number("subjectInformation/patientWeight_kg"):
            d.PatientWeight = f"{weight:.6g}"
        if height := self._number("subjectInformation/patientHeight_m"):
            d.PatientSize = f"{height:.4g}"
        d.PositionReferenceIndicator = ""
        d.StudyDescription = short_text(read("studyInformation/studyDescription"))
        d.ProtocolName = short_text(read("measurementInformation/protocolName"))
        d.Laterality = ""
        d.PatientPosition = pose if (pose := read("measurementInformation/patientPosition")) in POSITIONS else ""
        d.Manufacturer = short_text(read("acquisitionSystemInformation/systemVendor"))
        d.ManufacturerModelName = short_text(read("acquisitionSystemInformation/systemModel"))
        d.InstitutionName = short_text(read("acquisitionSystemInformation/institutionName"))
        d.SoftwareVersions = f"phasecycle {VERSION}"
        d.ContentDate = self.now.strftime("%Y%m%d")
        d.ContentTime = self.now.strftime("%H%M%S")
        d.ScanningSequence = "RM"
        d.SequenceVariant = "NONE"
        d.EchoTrainLength = None
        repetition = self._number("sequenceParameters/TR")
        d.RepetitionTime = _decimal(repetition) if repetition else None
        if flip_angle := self._number("sequenceParameters/flipAngle_deg"):
            d.FlipAngle = _decimal(flip_angle)
        if field_t := for_label(lambda: self.header.field_t):
            d.MagneticFieldStrength = f"{field_t:.4g}"
            d.ImagingFrequency = _decimal(field_t * MHZ_PER_TESLA)
        d.SamplesPerPixel = 1
        d.PhotometricInterpretation = "MONOCHROME2"
        d.BitsAllocated = 16
        d.BitsStored = 16
        d.HighBit = 15
        return d

    def file_of(self, image: Image) -> bytes:
        if image.pixels.ndim != 2 or image.pixels.dtype.kind == "c" or image.pixels.dtype.name in ("uint32", "int32"):
            raise InputError(
                "Only real, 2D, single-channel images of up to 16 bits can become DICOM; use a phasecycle chain."
            )
        image = upright(image)
        head = image.head
        role = role_of(image.application, image.role)
        record = image.provenance
        content = self._checksum(image)
        self._shared = self._shared or self._study(
            f"{self.header.document!r}{record.sha256 if record and record.sha256 else content}"
        )
        image = self.scale(reduce(Image.with_assumption, self._changed, image))
        d = Tags(**vars(self._shared))
        series = int(head["image_series_index"])
        d.SeriesInstanceUID = self._series_uids[series] = self._series_uids.get(series) or uid_of(content)
        d.SOPInstanceUID = uid_of(d.SeriesInstanceUID, content)
        d.SeriesNumber = self._first_series + series
        d.InstanceNumber = int(image.number("GADGETRON_ImageNumber", int(head["image_index"])))
        title = image.text("SeriesDescriptionAdditional").removeprefix(CHECK)
        title = f"{short_text(d.ProtocolName, max(LONG_TEXT - len(CHECK + title) - 1, 0))} {title}".strip()
        d.SeriesDescription = short_text(checked(title) if image.doubts else title)
        settings = " ".join(image.meta.get("PhaseCycleSettings", []))
        d.DerivationDescription = short_text(DERIVATION + (f". Settings: {settings}" if settings else ""), 1024)
        d.ImageType = "DERIVED", "PRIMARY", *(role.dicom_type if role else ["OTHER"])
        # Not distortion corrected, as Siemens writes it. What a scanner did to its own echo images is not known.
        if role and not any(finding.code == "echo_images" for finding in image.findings):
            d.ImageType += ("ND",)
        d.ImageComments = image.text("ImageComments")[:10_000]
        d.EchoTime = _decimal(image.number("EchoTime")) if "EchoTime" in image.meta else None
        d.EchoNumbers = int(head["contrast"]) + 1
        d.AcquisitionNumber = int(head["repetition"]) + 1
        d.ScanOptions = ""
        _time_in_cycle(d, image)
        _time_of_day(d, image, self._stamps_count_from_midnight)
        _place(d, image)
        _describe_readout(d, image)
        _describe_flow(d, image)
        _describe_values(d, image)
        if role and role.is_masked and "RescaleSlope" in image.meta:
            zero = round(-float(d.RescaleIntercept) / (float(d.RescaleSlope) or 1))
            d.PixelPaddingValue = min(max(zero, 0), 0xFFFF)
        if record:
            d.PrivateCreator = "phasecycle"
            d.Provenance = str(record)
        if role and (bits := self.header.bits_stored) and image.pixels.max() < 2**bits:
            d.BitsStored = bits
            d.HighBit = bits - 1
        return self._encode(d, image.pixels.tobytes())

    def _checksum(self, image: Image) -> str:
        head, attributes = image.serialised()
        return hashlib.sha256(self.header.document + head.tobytes() + attributes + image.pixels.tobytes()).hexdigest()


def doubted_file(path: Path, doubt: str) -> bytes:
    """A file that was written before its series was doubted. The `doubt`, if any, is its own."""
    d = dcmread(path)
    d.SeriesDescription = short_text(checked(d.get("SeriesDescription", "")))
    d.ImageComments = f"{doubt} {d.get('ImageComments', '')}".strip()[:10_000]
    dcmwrite(file := io.BytesIO(), d, enforce_file_format=True)
    return file.getvalue()


def _time_in_cycle(d: Tags, image: Image) -> None:
    if not (frames := int(image.number("PhaseCycleFrames"))):
        return
    d.ScanOptions = "CG"
    d.CardiacNumberOfImages = frames
    d.NumberOfTemporalPositions = frames
    stamped_ms = int(image.head["physiology_time_stamp"][0]) * TICK_MS
    d.TriggerTime = _decimal(image.number("PhaseCycleTriggerTime", stamped_ms))
    d.TemporalPositionIdentifier = int(image.head["phase"]) + 1
    if 1 <= (beat_ms := image.number("PhaseCycleHeartbeat")) < 1e6:
        d.NominalInterval = round(beat_ms)
        d.HeartRate = round(60_000 / beat_ms)


def _time_of_day(d: Tags, image: Image, is_stamped: bool) -> None:
    """Without a stamp that counts from midnight, an image gets the time at which its scan began."""
    seconds = int(image.head["acquisition_time_stamp"]) * TICK_MS / 1e3
    time = start = getattr(d, "SeriesTime", "")
    if is_stamped and 0 < seconds < 24 * 3600:
        time = f"{datetime.min + timedelta(seconds=seconds):%H%M%S.%f}"
    if time:
        d.AcquisitionTime = time
    if hasattr(d, "SeriesDate") and time >= start:  # else midnight has passed
        d.AcquisitionDate = d.SeriesDate


def _describe_readout(d: Tags, image: Image) -> None:
    is_swapped = (image.meta.get(RECORD, []).count("swap") + (READ_DOWNWARDS in image.meta)) % 2
    d.InPlanePhaseEncodingDirection = "ROW" if is_swapped else "COL"
    if bandwidth := image.number("PhaseCyclePixelBandwidth"):
        d.PixelBandwidth = _decimal(bandwidth)
    if voxel_mm := image.meta.get("PhaseCycleEncodedVoxel"):
        fov_mm = image.head["field_of_view"][[1, 0] if is_swapped else [0, 1]]
        read, phase = np.rint(fov_mm / np.array(voxel_mm[:2], float)).clip(1, 0xFFFF).astype(int).tolist()
        d.AcquisitionMatrix = (0, read, phase, 0) if is_swapped else (read, 0, 0, phase)


def _describe_flow(d: Tags, image: Image) -> None:
    """In the standard's tags, and in the sequence's name, where programs written for Siemens' images look."""
    if image.application != "flow":
        return
    d.SequenceName = f"pc{d.MRAcquisitionType.lower()}1"
    if not (venc := image.number("FlowVelocity")):
        return
    direction = np.array(image.meta["PhaseCycleDirection"], float)
    d.PhaseContrast = "YES"
    d.MRVelocityEncodingSequence = Tags(
        VelocityEncodingDirection=tuple(direction.tolist()),
        VelocityEncodingMinimumValue=-venc,
        VelocityEncodingMaximumValue=venc,
    )
    way = TOWARDS_LPS[int(abs(direction).argmax())][:: 1 if direction[abs(direction).argmax()] > 0 else -1]
    d.SequenceName += f"_v{venc:03.0f}{'in' if image.role == 'velocity_slice' else way}"


def _place(d: Tags, image: Image) -> None:
    """MRD gives the position of pixel N // 2; DICOM wants that of the first."""
    head = image.head
    rows, columns = image.pixels.shape
    width, height, thickness = head["field_of_view"].astype(float)
    along = head["read_dir"].astype(float)
    down = head["phase_dir"].astype(float)
    corner = head["position"] - columns // 2 * width / columns * along - rows // 2 * height / rows * down
    d.Rows = rows
    d.Columns = columns
    d.SliceThickness = _decimal(thickness)
    d.SliceLocation = _decimal(image.height)
    d.PixelSpacing = _decimal(height / rows), _decimal(width / columns)
    d.ImagePositionPatient = tuple(map(_decimal, corner.tolist()))
    d.ImageOrientationPatient = tuple(map(_decimal, along.tolist() + down.tolist()))
    d.MRAcquisitionType = image.text("PhaseCycleAcquisition")
    if d.MRAcquisitionType == "3D":
        d.SpacingBetweenSlices = d.SliceThickness


def _describe_values(d: Tags, image: Image) -> None:
    d.PixelRepresentation = int(image.pixels.dtype.kind == "i")
    if "WindowWidth" in image.meta:
        d.WindowCenter = _decimal(image.number("WindowCenter"))
        d.WindowWidth = _decimal(max(1, image.number("WindowWidth")))
    if "RescaleSlope" not in image.meta:
        return
    slope = image.number("RescaleSlope", 1)
    intercept = image.number("RescaleIntercept")
    unit = image.text("PhaseCycleUnits")
    d.RescaleSlope = _decimal(slope)
    d.RescaleIntercept = _decimal(intercept)
    d.RescaleType = short_text(unit) or "US"
    if unit in UCUM:
        d.RealWorldValueMappingSequence = Tags(
            MeasurementUnitsCodeSequence=Tags(CodeValue=UCUM[unit], CodingSchemeDesignator="UCUM", CodeMeaning=unit),
            LUTLabel=short_text(image.role, 16),
            LUTExplanation=short_text(image.text("SeriesDescriptionAdditional")),
            RealWorldValueFirstValueMapped=0,
            RealWorldValueLastValueMapped=65535,
            RealWorldValueSlope=slope,
            RealWorldValueIntercept=intercept,
        )
