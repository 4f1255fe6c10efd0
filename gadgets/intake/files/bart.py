"""BART's .cfl files, with its meanings of the axes."""

import math
import re
from pathlib import Path

import numpy as np

from gadgets.intake.files.arrays import ArraySource, check_lines
from gadgets.intake.settings import IntakeSettings
from recon.errors import InputError

DIMENSIONS = 16
READ, PHASE, PARTITION, COIL, ECHO, ENCODE, FRAME, OTHER_ENCODE, SLICE, AVERAGE = 0, 1, 2, 3, 5, 6, 10, 11, 13, 14
ORDER = (
    "read, phase, partition and coil in dimensions 0 to 3, echoes in 5, velocity encodes in 6 or 11, "
    "frames in 10, slices in 13 and averages in 14"
)


def read_cfl(path: Path) -> np.ndarray:
    """With all of BART's dimensions. The values stay on disk."""
    try:
        listed = re.search(r"# Dimensions\s+([\d ]+)", path.with_suffix(".hdr").read_text(errors="replace"))
        shape = [int(word) for word in listed[1].split()] if listed else []
        if not shape or math.prod(shape[:DIMENSIONS]) * 8 != path.with_suffix(".cfl").stat().st_size or 0 in shape:
            raise InputError(
                f"{path.with_suffix('.cfl').name!r} does not hold what its .hdr declares; copy both again."
            )
        return np.memmap(
            path.with_suffix(".cfl"), "<c8", "r", shape=(*shape, *[1] * DIMENSIONS)[:DIMENSIONS], order="F"
        )
    except OSError as error:
        raise InputError(
            f"Cannot read {Path(error.filename or path).name!r} ({error.strerror}); give both the .cfl and its .hdr."
        ) from None


def open_cfl(path: Path, trajectory: Path | None, settings: IntakeSettings) -> ArraySource:
    kspace = read_cfl(path)
    if trajectory is None:
        lines = _arranged(kspace, SLICE, PARTITION, PHASE, COIL, READ)
        check_lines(np.moveaxis(lines[0, 0, 0, 0, 0], 2, 0), ORDER)
        return ArraySource(lines, None, settings)
    points = read_cfl(trajectory).real
    fits = all(n in (1, m) for n, m in zip(points.shape[3:], kspace.shape[3:], strict=True))
    if kspace.shape[0] != 1 or points.shape[:4] != (3, *kspace.shape[1:3], 1) or not fits:
        raise InputError(
            f"K-space of {kspace.shape[:4]} does not fit a trajectory of {points.shape[:4]}; "
            "give (1, sample, shot, coil) and (3, sample, shot), alike in their further dimensions."
        )
    is_stack = bool(np.ptp(points[2], axis=SLICE - 1).any())  # as `bart traj` counts a stack's partitions
    slices, partitions = (0, SLICE) if is_stack else (SLICE, 0)
    points = np.moveaxis(points if points[2].any() else points[:2], [0, COIL], [COIL, 0])
    shots, points = (_arranged(array, slices, partitions, 2, COIL, 1) for array in (kspace, points))
    return ArraySource(shots, points, settings)


def _arranged(array: np.ndarray, slices: int, *inner: int) -> np.ndarray:
    """In the order of an `ArraySource`."""
    wanted = [AVERAGE, slices, FRAME, OTHER_ENCODE if array.shape[ENCODE] == 1 else ENCODE, ECHO, *inner]
    others = [axis for axis in range(DIMENSIONS) if axis not in wanted]
    if unknown := [axis for axis in others if array.shape[axis] > 1]:
        raise InputError(f"BART's dimension {unknown[0]} means nothing here; put {ORDER}.")
    return array.transpose(others + wanted)[(0,) * len(others)]
