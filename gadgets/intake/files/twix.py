"""Siemens' own raw files (.dat), read by twixtools, as the readouts that siemens_to_ismrmrd makes of them."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.intake.files.twix_header import Protocol
from gadgets.mrd.files import Source
from gadgets.mrd.limits import check_readout
from gadgets.mrd.readouts import CALIBRATION, CALIBRATION_AND_IMAGING, HEAD, Readout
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
FLAGS |= {25: (19,), 28: (7,), 29: (8,), 51: (27,)}
COUNTERS = "Lin", "Par", "Ave", "Sli", "Eco", "Phs", "Rep", "Set", "Seg"  # in the order of ISMRMRD's
NOISE_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}  # no header gives it
NOISE_READOUT_US = 7680  # in any other protocol: 130 Hz per pixel


def is_twix(name: str, start: bytes) -> bool:
    """From a file's first bytes. One of several measurements has its first protocol after a table of 10,240."""
    several = start[:4] == bytes(4) and 0 < int.from_bytes(start[4:8], "little") <= 64
    return start[8:15] == b"Config\0" or (several and (b"Config\0" in start or name.lower().endswith(".dat")))


class TwixFile(Source):
    def __init__(self, path: Path, group: str | None) -> None:
        """`group` numbers the measurements from 1; by default the last is taken, as the others are its adjustments."""
        try:
            from twixtools import read_twix
        except ImportError:
            raise InputError(
                f"{path.name!r} is a Siemens twix file; install phasecycle with its siemens extra, "
                "or convert the file with siemens_to_ismrmrd."
            ) from None
        if not path.suffix:  # twixtools would add one
            raise InputError(f"{path.name!r} is a Siemens twix file; rename it to end in .dat.")
        self.path, self._file = path, path.open("rb")
        with self._reading():
            self._check_whole()
            with redirect_stdout(io.StringIO()), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                scans = read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False, keep_syncdata=False)
            if not re.fullmatch(r"\d{1,2}", number := group or str(len(scans))) or not 0 < int(number) <= len(scans):
                raise InputError(f"{path.name!r} holds {len(scans)} measurements; give --group a number from 1 on.")
            *earlier, own = scans[: int(number)]
            self._blocks, self._protocol = own["mdb"], Protocol(own["hdr"])
            imaging = next((block for block in self._blocks[::-1] if block.is_image_scan()), None)
            self.header = self._protocol.header(imaging.mdh.UsedChannels if imaging else 0)
            has_noise = any(map(_is_noise, self._blocks))
            self._noise = [] if has_noise or not imaging else self._earlier_noise(earlier, imaging)
        self.count = len(self._noise) + len(self._blocks)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # twixtools raises whatever a damaged file leads it to
            raise InputError(
                f"The Siemens twix file {self.path.name!r} is truncated or damaged; copy it again."
            ) from error

    def _check_whole(self) -> None:
        start = self._file.read(10_240)
        if start[:4] == bytes(4):
            entries = np.frombuffer(start, "<u8", 19 * int.from_bytes(start[4:8], "little"), 8).reshape(-1, 19)
            if int(entries[-1, 1] + entries[-1, 2]) > self.path.stat().st_size:
                raise EOFError

    def _earlier_noise(self, scans: list[dict[str, Any]], imaging: Any) -> list[Readout]:
        """That of the latest adjustment, with its channels in the order of the scan's."""
        for scan in scans[::-1]:
            if blocks := list(filter(_is_noise, scan["mdb"])):
                wanted, present = ([head.ChannelId for head in one.channel_hdr] for one in (imaging, blocks[0]))
                if not set(wanted) <= set(present):
                    warn(
                        "unusable_noise_scan",
                        "The file's noise measurement is of other channels, so the noise is estimated from the data",
                    )
                    return []
                order = slice(None) if wanted == present else [present.index(channel) for channel in wanted]
                return [self._readout(block, Protocol(scan["hdr"]), order) for block in blocks]
        return []

    def __iter__(self) -> Iterator[Readout]:
        yield from self._noise
        for block in self._blocks:
            with self._reading():
                readout = self._readout(block, self._protocol, slice(None))
            yield readout

    def _readout(self, block: Any, protocol: Protocol, channels: Any) -> Readout:
        mdh, head = block.mdh, np.zeros((), HEAD)
        check_readout(mdh.UsedChannels, mdh.SamplesInScan)
        block.fid = self._file  # or it would open the file anew for each
        data = np.ascontiguousarray(block.data[channels], "c8")
        flags = sum(
            1 << number - 1 for bit, numbers in FLAGS.items() if mdh.EvalInfoMask >> bit & 1 for number in numbers
        )
        head["version"], head["flags"] = 1, flags & ~CALIBRATION if flags & CALIBRATION_AND_IMAGING else flags
        head["measurement_uid"], head["scan_counter"] = mdh.MeasUID & 0xFFFFFFFF, mdh.ScanCounter
        head["acquisition_time_stamp"], head["physiology_time_stamp"][0] = mdh.TimeStamp, mdh.PMUTimeStamp
        head["active_channels"], head["number_of_samples"] = data.shape
        head["available_channels"], head["center_sample"] = len(data), mdh.CenterCol
        head["discard_pre"], head["discard_post"] = mdh.CutOff.Pre, mdh.CutOff.Post
        head["sample_time_us"] = protocol.number("sRXSPEC.alDwellTime") / 1e3
        if _is_noise(block):
            head["sample_time_us"] = NOISE_DWELL_US.get(
                protocol.find("tProtocolName"), NOISE_READOUT_US / data.shape[1]
            )
        place = mdh.SliceData.SlicePos
        head["position"] = place.Sag, place.Cor, place.Tra
        head["phase_dir"], head["read_dir"], head["slice_dir"] = _directions(*mdh.SliceData.Quaternion)
        head["patient_table_position"] = [getattr(mdh, f"PTABPos{axis}", 0) for axis in "XYZ"]
        user = *(getattr(mdh.Counter, f"Id{letter}") for letter in "abcde"), mdh.CenterLin, mdh.CenterPar, 0
        head["idx"] = *(getattr(mdh.Counter, name) for name in COUNTERS), user
        return Readout(head.tobytes(), data)


def _is_noise(block: Any) -> bool:
    return bool(block.is_flag_set("NOISEADJSCAN"))


def _directions(w: float, x: float, y: float, z: float) -> list[list[float]]:
    """The columns of a quaternion's rotation. SciPy's would refuse the zeros that noise readouts have."""
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)],
        [2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)],
        [2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)],
    ]
