"""Siemens' own raw files (.dat), as the readouts that siemens_to_ismrmrd makes of them."""

import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.files import Source
from gadgets.mrd.readouts import CALIBRATION, CALIBRATION_AND_IMAGING, Readout, heads_for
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
LONGEST_PROTOCOL = 64 << 20  # bytes; real ones have a few million
COUNTERS = "Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg"  # in the order of ISMRMRD's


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
        self._file = path.open("rb")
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
                own_noise += block.mdh.SamplesInScan * bool(block.mdh.EvalInfoMask & NOISE)
                imaging = imaging if block.mdh.EvalInfoMask & NOT_IMAGING else block
            self.header = self._protocol.header(imaging.mdh.UsedChannels if imaging else 0)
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
            if blocks := [block for block in scan.blocks(self._file) if block.mdh.EvalInfoMask & NOISE]:
                if own_samples >= sum(block.mdh.SamplesInScan for block in blocks):
                    return []
                wanted, present = (one.read(self._file)["id"].tolist() for one in (imaging, blocks[0]))
                if set(wanted) <= set(present):
                    order = slice(None) if wanted == present else [present.index(channel) for channel in wanted]
                    protocol = self._protocol_of(scan)
                    return [self._readout(block, protocol, order) for block in blocks]
                if not own_samples:
                    warn(
                        "unusable_noise_scan",
                        "The file's noise measurement is of other channels, so the noise is estimated from the data",
                    )
                break
        return []

    def __iter__(self) -> Iterator[Readout]:
        yield from self._noise
        with self._reading():
            for block in self._own.blocks(self._file):
                if not (self._noise and block.mdh.EvalInfoMask & NOISE):
                    yield self._readout(block, self._protocol, slice(None))

    def _readout(self, block: TwixReadout, protocol: SiemensHeader, channels: Any) -> Readout:
        mdh = block.mdh
        data = np.ascontiguousarray(block.read(self._file)["samples"][channels])
        head = heads_for(data[None])[0]
        mask = mdh.EvalInfoMask
        flags = sum({1 << number - 1 for bit, numbers in FLAGS.items() if mask >> bit & 1 for number in numbers})
        head["flags"] = flags & ~CALIBRATION if flags & CALIBRATION_AND_IMAGING else flags
        head["measurement_uid"] = mdh.MeasUID & 0xFFFFFFFF
        head["scan_counter"] = mdh.ScanCounter
        head["acquisition_time_stamp"] = mdh.TimeStamp
        head["physiology_time_stamp"][0] = mdh.PMUTimeStamp
        head["center_sample"] = mdh.CenterCol
        head["discard_pre"] = mdh.CutOff.Pre
        head["discard_post"] = mdh.CutOff.Post
        head["sample_time_us"] = protocol.noise_dwell_us(data.shape[1]) if mask & NOISE else protocol.dwell_us
        head["user_int"], head["user_float"] = np.append(mdh.IceProgramPara, [0] * 12)[:16].reshape(2, 8)
        place = mdh.SliceData.SlicePos
        head["position"] = place.Sag, place.Cor, place.Tra
        head["phase_dir"], head["read_dir"], head["slice_dir"] = _directions(*mdh.SliceData.Quaternion)
        head["patient_table_position"] = [getattr(mdh, f"PTABPos{axis}", 0) for axis in "XYZ"]
        user = *(getattr(mdh.Counter, f"Id{letter}") for letter in "abcde"), mdh.CenterLin, mdh.CenterPar, 0
        head["idx"] = *(getattr(mdh.Counter, name) for name in COUNTERS), user
        return Readout(head.tobytes(), data)


def _directions(w: float, x: float, y: float, z: float) -> list[list[float]]:
    """The columns of a quaternion's rotation. SciPy's would refuse the zeros that noise readouts have."""
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)],
        [2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)],
        [2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)],
    ]
