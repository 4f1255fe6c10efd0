"""One 2D image of one echo, whichever file it came from."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

MAGNITUDE = "magnitude"
PHASE = "phase"
REAL = "real"
IMAGINARY = "imaginary"
MAP = "map"
# The words of ImageType, ComplexImageComponent, and dcm2niix's and BIDS's names. The first part that is named counts.
WORDS = {
    MAP: "WATER FAT W F IP OP IN_PHASE OUT_PHASE OPP_PHASE OUT_OF_PHASE FAT_FRACTION FAT_FRAC FF R2_STAR_MAP "
    "T2_STAR_MAP B0 FIELD_MAP FIELDMAPHZ FIT_ERROR NOISE",
    PHASE: "P PH PHASE PHASE_MAP",
    IMAGINARY: "I IMAG IMAGINARY",
    REAL: "R REAL",
}


@dataclass(frozen=True)
class Plane:
    series: int
    part: str
    te_ms: float
    echo_number: int  # 0 if it is not known
    acquired: str  # the time of day, or empty
    shape: tuple[int, int]  # rows and columns
    corner: np.ndarray  # the centre of its first pixel, in patient coordinates (LPS, mm)
    axes: np.ndarray  # rows: the directions along a row, down a column, and through the slices
    voxel_mm: tuple[float, float, float]  # along those
    scan: Mapping[str, Any]  # the sections of an MRD header, as far as they are known
    stored_range: float  # that its integers could span, in its values' unit; 0 if it is not known
    read: Callable[[], np.ndarray]  # its values
    sequence: str = ""  # its name
    coil: str = ""
    moment: str = ""  # which cardiac phase or dynamic it shows
    is_read_downwards: bool = False  # its phase is encoded along the rows

    def transposed(self) -> "Plane":
        """Of its geometry."""
        width, height, thickness = self.voxel_mm
        return replace(self, shape=self.shape[::-1], axes=self.axes[[1, 0, 2]], voxel_mm=(height, width, thickness))

    @property
    def is_phase_difference(self) -> bool:
        """Siemens' field map exports that in place of two phases, and nothing else says so."""
        return self.part == PHASE and bool(re.search("fm[23]d|phasediff", self.sequence))

    @property
    def is_of_flow(self) -> bool:
        return bool(re.search(r"_v\d{2,3}", self.sequence))

    @property
    def height(self) -> float:
        return float(self.corner @ self.axes[2])

    @property
    def is_placed(self) -> bool:
        numbers = np.array([*self.corner, *self.axes.flat, *self.voxel_mm, self.te_ms], float)
        is_bounded = bool((abs(numbers) < 1e5).all()) and min(self.voxel_mm) > 0 and min(self.shape) > 0
        return is_bounded and bool(abs(self.axes @ self.axes.T - np.eye(3)).max() < 0.01)


def part_named(words: Iterable[str]) -> str:
    named = {re.sub(r"\W+", "_", str(word).strip().upper()) for word in words}
    return next((part for part, known in WORDS.items() if named & set(known.split())), MAGNITUDE)


def sequence_named(words: Iterable[str]) -> str | None:
    """From DICOM's ScanningSequence or EchoPulseSequence."""
    named = {word for text in words for word in re.findall(r"[A-Z]+", str(text).upper())}
    kinds = {"EPI": {"EP"}, "SpinEcho": {"SE", "SPIN"}, "GradientEcho": {"GR", "GRADIENT"}}
    return next((kind for kind, known in kinds.items() if named & known), None)
