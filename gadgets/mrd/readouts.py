"""Readouts: their fixed header, their flags and what kind each is."""

import struct
from enum import Enum
from typing import NamedTuple

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from recon.errors import InputError

HEAD: np.dtype[np.void] = acquisition_header_dtype
TICK_MS = 2.5  # Siemens' time stamp, which the converters pass on

FIRST_IN_SLICE, LAST_IN_SLICE, LAST_IN_REPETITION, LAST_IN_MEASUREMENT = (1 << n - 1 for n in (7, 8, 14, 25))
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSE = (1 << n - 1 for n in (19, 20, 21, 22))
PHASE_CORRECTION = 1 << 23
SURFACE_COIL = 1 << 28
NAVIGATOR = sum(1 << n - 1 for n in (23, 28))  # Siemens sends those of breathing as real-time feedback
# Navigator, phase correction, both feedbacks, dummy, and both phase stabilisations.
AUXILIARY = sum(1 << n - 1 for n in (23, 24, 26, 27, 28, 30, 31))
COMPRESSED = sum(1 << n - 1 for n in (53, 54, 55, 56))
END = LAST_IN_SLICE | LAST_IN_REPETITION | LAST_IN_MEASUREMENT

_ROUTE = struct.Struct("<2xQ164xH66x8H")
_FLAGS = struct.Struct("<2xQ")
_SIZES = struct.Struct("<34xH2xH136xH")


class Readout(NamedTuple):
    head: bytes  # one HEAD record
    data: np.ndarray  # (channel, sample) complex64
    trajectory: np.ndarray | None = None  # (sample, dimension) float32


class Route(NamedTuple):
    """The fields that decide where a readout goes."""

    flags: int
    encoding: int
    line: int
    partition: int
    average: int
    slice: int
    contrast: int
    phase: int
    repetition: int
    set: int


class Kind(Enum):
    IMAGING = "imaging"
    REFERENCE = "reference"
    NOISE = "noise"
    AUXILIARY = "auxiliary"


def heads_for(samples: np.ndarray) -> np.ndarray:
    """Blank headers for (readout, channel, sample) data whose echo lies in the middle."""
    heads = np.zeros(len(samples), HEAD)
    heads["version"] = 1
    heads["active_channels"] = heads["available_channels"] = samples.shape[1]
    heads["number_of_samples"] = samples.shape[2]
    heads["center_sample"] = samples.shape[2] // 2
    return heads


def route_of(head: bytes) -> Route:
    return Route(*_ROUTE.unpack_from(head))


def sizes_of(head: bytes) -> tuple[int, int, int]:
    """Samples, channels and trajectory dimensions."""
    return _SIZES.unpack_from(head)


def check_uncompressed(head: bytes) -> None:
    if _FLAGS.unpack_from(head)[0] & COMPRESSED:
        raise InputError(
            "The readouts are compressed (ACQ_COMPRESSION), which only Gadgetron can decode; send them without the "
            "client's -P or -T, or through a current phasecycle chain in Gadgetron."
        )


def trajectory_of(values: np.ndarray, samples: int) -> np.ndarray | None:
    return values.reshape(samples, -1) if values.size and values.size % samples == 0 else None


def kind_of(route: Route) -> Kind:
    if route.flags & NOISE:
        return Kind.NOISE
    if route.flags & AUXILIARY or (route.flags & SURFACE_COIL and route.encoding):
        return Kind.AUXILIARY
    if route.flags & CALIBRATION and not route.flags & CALIBRATION_AND_IMAGING:
        return Kind.REFERENCE
    return Kind.IMAGING


def is_noise(readout: Readout) -> bool:
    return kind_of(route_of(readout.head)) is Kind.NOISE


def calibration_only(heads: np.ndarray) -> np.ndarray:
    return np.asarray(heads["flags"] & np.uint64(CALIBRATION | CALIBRATION_AND_IMAGING) == CALIBRATION)
