"""Siemens' own raw files (.dat), as the readouts that siemens_to_ismrmrd makes of them."""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.files import Source
from gadgets.mrd.readouts import CALIBRATION, CALIBRATION_AND_IMAGING, HEAD, Readout
from phasecycle.readers.twix_blocks import NOISE, TwixMeasurement, TwixReadout, measurements_in
from phasecycle.readers.twix_header import SiemensHeader
from recon.errors import InputError
from recon.findings import warn

# From each bit of Siemens' EvalInfoMask to ISMRMRD's flag numbers.
FLAGS = {
    1: (23, 28),
    2: (26,),
    10: (29,),
    11: (14, 25),
    14: (30,),
    15: (31,),
    21: (24,),
    22: (20,),
    23: (21,),
    24: (22,),
}
FLAGS |= {25: (19,), 28: (7,), 29: (8,), 46: (25,), 51: (27,), 60: (27,)}  # twixtools takes no line with bit 60 either
NOT_IMAGING = sum(1 << bit for bit in (1, 2, 14, 15, 21, 25, 60))  # feedback, phase corrections and noise
AT_ONCE = 512  # readouts, whose headers are converted together
LONGEST_PROTOCOL = 64 << 20  # bytes; real ones have a few million
COUNTERS = "Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg"  # in the order of ISMRMRD's
FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "active_channels": "UsedChannels",
    "available_channels": "UsedChannels",
    "center_sample": "CenterCol",
}


def is_twix(name: str, start: bytes) -> bool:
    """From a file's first bytes. One of several measurements has its first protocol after a table of 10,240."""
    several = start[:4] == bytes(4) and 0 < int.from_bytes(start[4:8], "little") <= 64
    return start[8:15] == b"Config\0" or (several and (b"Config\0" in start or name.lower().endswith(".dat")))


class TwixFile(Source):
    def __init__(self, path: Path, group: str | None) -> None:
        """`group` numbers the measurements from 1; by default the last is taken, as the others are its adjustments."""
        if not find_spec("twixtools"):
            raise InputError(
                f"{path.name!r} is a Siemens twix file; install phasecycle with its siemens extra, "
                "or convert the file with siemens_to_ismrmrd."
            )
        self.path = path
        self._file = path.open("rb", buffering=1 << 16)  # several short readouts at a time
        with self._reading():
            scans = measurements_in(self._file)
            if not re.fullmatch(r"\d{1,2}", number := group or str(len(scans))) or not 0 < int(number) <= len(scans):
                raise InputError(f"{path.name!r} holds {len(scans)} measurements; give --group a number from 1 on.")
            *earlier, self._own = scans[: int(number)]
            self._protocol = self._protocol_of(self._own)
            self.count = 0
            own_noise = 0
            imaging = None
            for block in self._own.blocks(self._file):
                self.count += 1
                own_noise += block.samples * bool(block.mask & NOISE)
                imaging = imaging if block.mask & NOT_IMAGING else block
            self.header = self._protocol.header(imaging.channels if imaging else 0)
            self._noise = self._earlier_noise(earlier, imaging, own_noise) if imaging else []
        self.count += len(self._noise)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # twixtools raises whatever a damaged protocol leads it to
            if isinstance(error, InputError) and error.code != "damaged_data":
                raise
            raise InputError(
                f"The Siemens twix file {self.path.name!r} is truncated or damaged; copy it again."
            ) from error

    def _protocol_of(self, scan: TwixMeasurement) -> SiemensHeader:
        from twixtools.twixprot import parse_buffer

        self._file.seek(scan.start)
        length, count = struct.unpack("<II", self._file.read(8))
        if length > min(scan.end - scan.start, LONGEST_PROTOCOL):
            raise EOFError
        text = self._file.read(max(length - 8, 0))
        at = 0
        sections = {}
        for _ in range(count):
            name_end = text.index(b"\0", at)
            name = text[at:name_end]
            end = name_end + 5 + struct.unpack_from("<I", text, name_end + 1)[0]
            # twixtools would make a list as long as any index says.
            section = re.sub(r"\S*\[\d{5,}\]\S*\s*=", "", text[name_end + 5 : end].decode("latin-1"))
            at = end
            sections[name.decode("latin-1")] = parse_buffer(section)
        return SiemensHeader(sections)

    def _earlier_noise(self, scans: list[TwixMeasurement], imaging: TwixReadout, own_samples: int) -> list[Readout]:
        """That of the latest adjustment, in the order of the scan's channels, unless the scan has more of its own."""
        for scan in scans[::-1]:
            if blocks := [block for block in scan.blocks(self._file) if block.mask & NOISE]:
                if own_samples >= sum(block.samples for block in blocks):
                    return []
                wanted, present = (one.read(self._file)["id"].tolist() for one in (imaging, blocks[0]))
                if set(wanted) <= set(present):
                    order = slice(None) if wanted == present else [present.index(channel) for channel in wanted]
                    return list(self._readouts(scan, blocks, self._protocol_of(scan), order))
                if not own_samples:
                    warn(
                        "unusable_noise_scan",
                        "The file's noise measurement is of other channels, so the noise is estimated from the data",
                    )
                break
        return []

    def __iter__(self) -> Iterator[Readout]:
        yield from self._noise
        blocks = (block for block in self._own.blocks(self._file) if not (self._noise and block.mask & NOISE))
        with self._reading():
            while some := list(islice(blocks, AT_ONCE)):
                yield from self._readouts(self._own, some, self._protocol, slice(None))

    def _readouts(
        self, scan: TwixMeasurement, blocks: list[TwixReadout], protocol: SiemensHeader, channels: Any
    ) -> Iterator[Readout]:
        heads = _converted(scan.heads_of(blocks), protocol)
        if isinstance(channels, list):
            heads["active_channels"] = heads["available_channels"] = len(channels)
        for head, block in zip(heads.view(f"V{HEAD.itemsize}").tolist(), blocks, strict=True):
            yield Readout(head, np.ascontiguousarray(block.read(self._file)["samples"][channels]))


def _converted(mdh: np.ndarray, protocol: SiemensHeader) -> np.ndarray:
    """ISMRMRD's headers from Siemens'."""
    heads = np.zeros(len(mdh), HEAD)
    for name, field in FIELDS.items():
        heads[name] = mdh[field]
    heads["version"] = 1
    masks, kind = np.unique(mdh["EvalInfoMask"], return_inverse=True)
    heads["flags"] = np.array([_flags(mask) for mask in masks.tolist()], "u8")[kind]
    heads["physiology_time_stamp"][:, 0] = mdh["PMUTimeStamp"]
    heads["discard_pre"] = mdh["CutOff"]["Pre"]
    heads["discard_post"] = mdh["CutOff"]["Post"]
    heads["sample_time_us"] = protocol.dwell_us
    for row in np.flatnonzero(mdh["EvalInfoMask"] & np.uint64(NOISE)):
        heads["sample_time_us"][row] = protocol.noise_dwell_us(int(mdh["SamplesInScan"][row]))
    parameters = np.pad(mdh["IceProgramPara"], [(0, 0), (0, 12)])  # VB has only four
    heads["user_int"] = parameters[:, :8]
    heads["user_float"] = parameters[:, 8:16]
    heads["position"] = np.column_stack([mdh["SliceData"]["SlicePos"][name] for name in ("Sag", "Cor", "Tra")])
    with np.errstate(all="ignore"):  # a damaged quaternion gives no valid directions, which is said later
        directions = np.array(_directions(*mdh["SliceData"]["Quaternion"].astype(float).T))
        heads["phase_dir"], heads["read_dir"], heads["slice_dir"] = directions.swapaxes(1, 2)
    if "PTABPosX" in (mdh.dtype.names or ()):
        heads["patient_table_position"] = np.column_stack([mdh[f"PTABPos{axis}"] for axis in "XYZ"])
    for name, counter in zip(HEAD["idx"].names or (), COUNTERS, strict=False):
        heads["idx"][name] = mdh["Counter"][counter]
    own_counters = [mdh["Counter"][f"Id{letter}"] for letter in "abcde"]
    heads["idx"]["user"][:, :7] = np.column_stack([*own_counters, mdh["CenterLin"], mdh["CenterPar"]])
    return heads


def _flags(mask: int) -> int:
    flags = sum({1 << number - 1 for bit, numbers in FLAGS.items() if mask >> bit & 1 for number in numbers})
    return flags & ~CALIBRATION if flags & CALIBRATION_AND_IMAGING else flags


def _directions(w: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[list[np.ndarray]]:
    """The columns of a quaternion's rotation. SciPy's would refuse the zeros that noise readouts have."""
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)],
        [2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)],
        [2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)],
    ]
