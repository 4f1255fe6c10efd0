"""MR Image Storage datasets from MRD images."""

import hashlib
import io
from datetime import datetime, timedelta
from functools import reduce
from pathlib import Path

import numpy as np
from pydicom import Dataset, dcmread, dcmwrite
from pydicom.dataset import FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage

from gadgets.applications import role_of
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from gadgets.mrd.readouts import TICK_MS
from gadgets.mrd.upright import READ_DOWNWARDS, RECORD, upright
from gadgets.outputs.dicom.identity import LONG_TEXT, identify, short_text, uid_of
from gadgets.outputs.integers import IntegerScale
from gadgets.outputs.titles import CHECK, checked
from gadgets.version import VERSION
from recon.errors import InputError
from recon.findings import Finding, report
from recon.models.echoes import MHZ_PER_TESLA

UCUM = {"%": "%", "Hz": "Hz", "1/s": "/s", "cm/s": "cm/s", "rad": "rad"}
TOWARDS_LPS = "rl", "ap", "fh"  # right to left, anterior to posterior, feet to head
PRIVATE_GROUP = 0x0077  # any odd group would do; the creator's name tells it from a vendor's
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
        self._shared: Dataset | None = None
        self._series_uids: dict[int, str] = {}
        self._changed: list[Finding] = []

    def _number(self, path: str) -> float | None:
        return for_label(lambda: self.header.positive(path))

    def _study(self, scan: str) -> Dataset:
        read = self.header.text
        d = Dataset()
        d.SpecificCharacterSet = "ISO_IR 192"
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

    def dataset(self, image: Image) -> Dataset:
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
        d = Dataset()
        series = int(head["image_series_index"])
        d.update(self._shared)
        d.SeriesInstanceUID = self._series_uids.setdefault(series, uid_of(content))
        d.SOPInstanceUID = uid_of(d.SeriesInstanceUID, content)
        d.SeriesNumber = int(min(self._number("measurementInformation/initialSeriesNumber") or 0, 1e6)) * 100 + series
        d.InstanceNumber = int(image.number("GADGETRON_ImageNumber", int(head["image_index"])))
        title = image.text("SeriesDescriptionAdditional").removeprefix(CHECK)
        title = f"{short_text(d.ProtocolName, max(LONG_TEXT - len(CHECK + title) - 1, 0))} {title}".strip()
        d.SeriesDescription = short_text(checked(title) if image.doubts else title)
        settings = " ".join(image.meta.get("PhaseCycleSettings", []))
        d.DerivationDescription = short_text(DERIVATION + (f". Settings: {settings}" if settings else ""), 1024)
        d.ImageType = ["DERIVED", "PRIMARY", *(role.dicom_type if role else ["OTHER"])]
        # Not distortion corrected, as Siemens writes it. What a scanner did to its own echo images is not known.
        if role and not any(finding.code == "echo_images" for finding in image.findings):
            d.ImageType.append("ND")
        d.ImageComments = image.text("ImageComments")[:10_000]
        d.EchoTime = _decimal(image.number("EchoTime")) if "EchoTime" in image.meta else None
        d.EchoNumbers = int(head["contrast"]) + 1
        d.AcquisitionNumber = int(head["repetition"]) + 1
        d.ScanOptions = ""
        _time_in_cycle(d, image)
        _time_of_day(d, image, self.header)
        _place(d, image)
        _describe_readout(d, image)
        _describe_flow(d, image)
        _describe_values(d, image)
        if role and role.is_masked and "RescaleSlope" in d:
            zero = round(-float(d.RescaleIntercept) / (float(d.RescaleSlope) or 1))
            d.add_new("PixelPaddingValue", "US", min(max(zero, 0), 0xFFFF))
        if record:
            d.private_block(PRIVATE_GROUP, "phasecycle", create=True).add_new(1, "UT", str(record))
        if role and (bits := self.header.bits_stored) and image.pixels.max() < 2**bits:
            d.BitsStored = bits
            d.HighBit = bits - 1
        d.file_meta = FileMetaDataset()
        d.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        return d

    def _checksum(self, image: Image) -> str:
        head, attributes = image.serialised()
        return hashlib.sha256(self.header.document + head.tobytes() + attributes + image.pixels.tobytes()).hexdigest()


def doubted_file(path: Path, doubt: str) -> bytes:
    """A file that was written before its series was doubted. The `doubt`, if any, is its own."""
    d = dcmread(path)
    d.SeriesDescription = short_text(checked(d.get("SeriesDescription", "")))
    d.ImageComments = f"{doubt} {d.get('ImageComments', '')}".strip()[:10_000]
    return file_bytes(d)


def _time_in_cycle(d: Dataset, image: Image) -> None:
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


def _time_of_day(d: Dataset, image: Image, header: Header) -> None:
    """Only Siemens' stamps are known to count from midnight. Other scans get the time at which they began."""
    seconds = int(image.head["acquisition_time_stamp"]) * TICK_MS / 1e3
    time = d.get("SeriesTime", "")
    if "siemens" in header.text("acquisitionSystemInformation/systemVendor").lower() and 0 < seconds < 24 * 3600:
        time = f"{datetime.min + timedelta(seconds=seconds):%H%M%S.%f}"
    if time:
        d.AcquisitionTime = time
    if "SeriesDate" in d and time >= d.get("SeriesTime", ""):  # else midnight has passed
        d.AcquisitionDate = d.SeriesDate


def _describe_readout(d: Dataset, image: Image) -> None:
    is_swapped = (image.meta.get(RECORD, []).count("swap") + (READ_DOWNWARDS in image.meta)) % 2
    d.InPlanePhaseEncodingDirection = "ROW" if is_swapped else "COL"
    if bandwidth := image.number("PhaseCyclePixelBandwidth"):
        d.PixelBandwidth = _decimal(bandwidth)
    if voxel_mm := image.meta.get("PhaseCycleEncodedVoxel"):
        fov_mm = image.head["field_of_view"][[1, 0] if is_swapped else [0, 1]]
        read, phase = np.rint(fov_mm / np.array(voxel_mm[:2], float)).clip(1, 0xFFFF).astype(int).tolist()
        d.AcquisitionMatrix = [0, read, phase, 0] if is_swapped else [read, 0, 0, phase]


def _describe_flow(d: Dataset, image: Image) -> None:
    """In the standard's tags, and in the sequence's name, where programs written for Siemens' images look."""
    if image.application != "flow":
        return
    d.SequenceName = f"pc{d.MRAcquisitionType.lower()}1"
    if not (venc := image.number("FlowVelocity")):
        return
    direction = np.array(image.meta["PhaseCycleDirection"], float)
    encoding = Dataset()
    encoding.VelocityEncodingDirection = direction.tolist()
    encoding.VelocityEncodingMinimumValue = -venc
    encoding.VelocityEncodingMaximumValue = venc
    d.PhaseContrast = "YES"
    d.MRVelocityEncodingSequence = [encoding]
    way = TOWARDS_LPS[int(abs(direction).argmax())][:: 1 if direction[abs(direction).argmax()] > 0 else -1]
    d.SequenceName += f"_v{venc:03.0f}{'in' if image.role == 'velocity_slice' else way}"


def _place(d: Dataset, image: Image) -> None:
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
    d.PixelSpacing = [_decimal(height / rows), _decimal(width / columns)]
    d.ImagePositionPatient = [_decimal(value) for value in corner]
    d.ImageOrientationPatient = [_decimal(value) for value in (*along, *down)]
    d.MRAcquisitionType = image.text("PhaseCycleAcquisition")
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
    d.RescaleSlope = _decimal(slope)
    d.RescaleIntercept = _decimal(intercept)
    d.RescaleType = short_text(unit) or "US"
    if unit in UCUM:
        code = Dataset()
        mapping = Dataset()
        code.CodeValue = UCUM[unit]
        code.CodingSchemeDesignator = "UCUM"
        code.CodeMeaning = unit
        mapping.MeasurementUnitsCodeSequence = [code]
        mapping.LUTLabel = short_text(image.role, 16)
        mapping.LUTExplanation = short_text(image.text("SeriesDescriptionAdditional"))
        mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
        mapping.add_new("RealWorldValueLastValueMapped", "US", 65535)
        mapping.RealWorldValueSlope = slope
        mapping.RealWorldValueIntercept = intercept
        d.RealWorldValueMappingSequence = [mapping]


def file_bytes(dataset: Dataset) -> bytes:
    file = io.BytesIO()
    dcmwrite(file, dataset, enforce_file_format=True)
    return file.getvalue()
