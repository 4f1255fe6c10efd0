"""BART's .cfl files, with its meanings of the axes."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.limits import TEXT_BYTES
from gadgets.mrd.xmltext import decode_text
from phasecycle.readers.array_paths import without_weights
from phasecycle.readers.arrays import ArraySource
from phasecycle.readers.axes import doubt_encoded_slices
from recon.errors import InputError
from recon.withholding import NUMBERS, withhold

DIMENSIONS = 16
READ = 0
PHASE = 1
PARTITION = 2
COIL = 3
ECHO = 5
ENCODE = 6
FRAME = 10
OTHER_ENCODE = 11
SLICE = 13
AVERAGE = 14
UNUSED = 15
ORDER = (
    "read, phase, partition and coil in dimensions 0 to 3, echoes in 5, velocity encodes in 6 or 11, "
    "frames in 10, slices in 13 and averages in 14"
)


def is_cfl(path: Path) -> bool:
    """BART's commands name a pair of files by their stem."""
    return path.suffix.lower() in (".cfl", ".hdr") or (not path.exists() and Path(f"{path}.cfl").exists())


def pair_of(path: Path) -> tuple[Path, Path]:
    """The values and their header, which may name another file beside it."""
    stem = path.with_suffix("") if path.suffix.lower() in (".cfl", ".hdr") else path
    values, header = (
        next(
            (one for one in (Path(f"{stem}{end}"), Path(f"{stem}{end.upper()}")) if one.exists()), Path(f"{stem}{end}")
        )
        for end in (".cfl", ".hdr")
    )
    with suppress(OSError, ValueError):
        if (name := _entry(header, "data")) and (named := header.with_name(name.rpartition("/")[2])).is_file():
            return named, header
    return values, header


def _entry(header: Path, name: str) -> str:
    with header.open("rb") as file:
        found = re.search(rf"(?i)#[ \t]*{name}\b[\s:]*([^\r\n#]*)", decode_text(file.read(TEXT_BYTES)))
    return found[1].strip() if found else ""


def read_cfl(path: Path) -> np.ndarray:
    """With all of BART's dimensions. The values stay on disk."""
    values, header = pair_of(path)
    try:
        words = re.findall(r"[^\s,;]+", _entry(header, "dimensions"))
        shape = [int(word) if re.fullmatch(r"[0-9]{1,9}", word) else 0 for word in words[:64]]
        if not shape or 0 in shape or math.prod(shape[DIMENSIONS:]) > 1:
            raise InputError(f"{header.name!r} is no BART header; write `# Dimensions`, and below it up to 16 sizes.")
        needed = 8 * math.prod(shape)
        size = values.stat().st_size
        if size == 2 * needed:
            raise InputError(f"{values.name!r} is twice as long as declared, as complex128 is; write it as complex64.")
        if size < needed:
            raise InputError(
                f"{values.name!r} has {size} bytes of the {needed} that its .hdr declares; copy both again."
            )
        if size > needed:
            withhold(
                "longer_than_declared",
                NUMBERS,
                "a .cfl file is longer than its .hdr declares",
                "check that they belong together",
                spoils=True,
            )
        return np.memmap(values, "<c8", "r", shape=(*shape, *[1] * DIMENSIONS)[:DIMENSIONS], order="F")
    except OSError as error:
        raise InputError(
            f"Cannot read {Path(error.filename or path).name!r} ({error.strerror}); give both the .cfl and its .hdr."
        ) from None


def as_numpy(points: np.ndarray) -> np.ndarray:
    """From BART's (coordinate, sample, shot, ...) to (..., shot, sample, [z,] y, x)."""
    columns = _real_rows(points).T[..., ::-1]
    return columns.reshape(*(n for n in columns.shape[:-3] if n > 1), *columns.shape[-3:])


def as_bart(coord: np.ndarray) -> np.ndarray:
    """The reverse, for one set of shots."""
    if coord.ndim != 3 or coord.dtype.kind not in "fiu":
        raise InputError("A NumPy trajectory for a .cfl file must be (shot, sample, [z,] y, x); or give it as .cfl.")
    return coord[..., ::-1].T.reshape(*coord.shape[::-1], *[1] * (DIMENSIONS - 3))


def _real_rows(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points.real, points.imag]) if len(points) == 1 else points.real


def open_cfl(path: Path, trajectory: np.ndarray | None, settings: IntakeSettings) -> ArraySource:
    kspace = read_cfl(path)
    if trajectory is None:
        return _source(_arranged(kspace, kspace.shape, SLICE, PARTITION, PHASE, COIL, READ), None, settings)
    points = _real_rows(trajectory)
    fits = all(n in (1, m) for n, m in zip(points.shape[3:], kspace.shape[3:], strict=True))
    if kspace.shape[0] != 1 or len(points) not in (2, 3) or points.shape[1:4] != (*kspace.shape[1:3], 1) or not fits:
        raise InputError(
            f"K-space of {kspace.shape[:4]} does not fit a trajectory of {points.shape[:4]}; "
            "give (1, sample, shot, coil) and (3, sample, shot), alike in their further dimensions."
        )
    points = without_weights(points.T, settings).T if points[2:].any() else points[:2]
    is_stack = bool(np.ptp(points[2:], axis=SLICE).any())  # as `bart traj` counts a stack's partitions
    axes = kspace.shape, *((0, SLICE) if is_stack else (SLICE, 0)), 2, COIL, 1
    return _source(_arranged(kspace, *axes), _arranged(points.swapaxes(0, COIL), *axes), settings)


def _source(kspace: np.ndarray, points: np.ndarray | None, settings: IntakeSettings) -> ArraySource:
    source = ArraySource(kspace, points, settings, ORDER)
    doubt_encoded_slices(kspace[0, 0, :, 0, 0, 0], "transform dimension 13 first, with `bart fft -i -u 8192`")
    return source


def _arranged(array: np.ndarray, sizes: tuple[int, ...], slices: int, *inner: int) -> np.ndarray:
    """In the order of an `ArraySource`, for k-space of these `sizes`."""
    repetitions = UNUSED
    frames = FRAME
    encodes = ENCODE if sizes[ENCODE] > 1 else OTHER_ENCODE
    if sizes[ENCODE] > 1 and sizes[OTHER_ENCODE] > 1:  # as `bart twixread` writes a flow scan
        repetitions = FRAME
        frames = ENCODE
        encodes = OTHER_ENCODE
    wanted = [repetitions, AVERAGE, slices, frames, encodes, ECHO, *inner]
    others = [axis for axis in range(DIMENSIONS) if axis not in wanted]
    if unknown := [axis for axis in (*others, UNUSED) if array.shape[axis] > 1]:
        raise InputError(f"BART's dimension {unknown[0]} means nothing here; put {ORDER}.")
    return array.transpose(others + wanted)[(0,) * len(others)]
