"""Regions as users give them: discs and outlines in patient coordinates, and label images."""

import json
import math
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.intake.protocol.ras import placement_of
from gadgets.mrd.limits import VOXELS
from gadgets.mrd.xmltext import printable
from phasecycle.study.spreadsheets import column_name, composed, is_workbook, parse_number, read_rows, read_text
from recon.errors import InputError

POOLED = "pooled"  # the table's name for all of a scan's regions together
FARTHEST_MM = 5000  # from the isocentre; more is in another unit
LONGEST_NAME = 200
KNOWN = re.compile(r"name|scan|(center|radius|outline|[xyz])_mm|normal(_[xyz])?|input_sha256")


@dataclass(frozen=True)
class Shape:
    """A disc, or an outline on a slice. All shapes of one name make one region. Places are in LPS and mm."""

    name: str
    center_mm: tuple[float, ...] = ()
    normal: tuple[float, ...] = ()  # of unit length; none means that of the slices
    radius_mm: float = 0.0
    outline_mm: tuple[tuple[float, ...], ...] = ()
    scan: str = ""  # the only one that it is for
    input_sha256: str = ""  # of the scan on which it was drawn


def read_shapes(path: Path) -> list[Shape]:
    """From JSON, as the report saves it, or from a table with a row for each disc."""
    text = "" if is_workbook(path) else read_text(path).strip()
    if not text.startswith(("{", "[")):
        return shapes_of(read_rows(path, "name"), repr(path.name))
    try:
        content = json.loads(text, object_pairs_hook=partial(_each_once, where=repr(path.name)))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name!r} is not valid JSON ({error}); mend it there.") from None
    if isinstance(content, dict):
        content = {column_name(name): value for name, value in content.items()}.get("regions")
    return shapes_of(content, repr(path.name))


def shapes_of(entries: Any, source: str) -> list[Shape]:
    if not (entries and isinstance(entries, Sequence) and all(isinstance(entry, Mapping) for entry in entries)):
        raise InputError(f'{source} lists no regions; write {{"regions": [...]}}, or a table with a row for each.')
    return [_shape(entry, f"region {number} of {source}") for number, entry in enumerate(entries, 1)]


def _each_once(pairs: Iterable[tuple[str, Any]], where: str) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise InputError(f"{key[:40]!r} is given twice in {where}; keep one.")
        entries[key] = value
    return entries


def _shape(given: Mapping[str, Any], where: str) -> Shape:
    filled = ((column_name(str(key)), value) for key, value in given.items() if value is not None and str(value) != "")
    entry = _each_once(filled, where)
    # A misspelt normal must not pass for none.
    if unknown := [key for key in entry if not KNOWN.fullmatch(key) and not key.startswith(("note", "comment"))]:
        raise InputError(
            f"There is an unknown {unknown[0][:40]!r} in {where}; "
            "give name, center_mm or x_mm, y_mm and z_mm, normal, radius_mm, outline_mm, scan or note."
        )
    for one, other in ("center_mm", "x_mm"), ("normal", "normal_x"), ("outline_mm", "radius_mm"):
        if one in entry and other in entry:
            raise InputError(f"There is both {one} and {other} in {where}; keep one.")
    if len(name := composed(str(entry.get("name", "")))) > LONGEST_NAME:
        raise InputError(f"The name of {where} is past the limit of {LONGEST_NAME} characters; shorten it.")
    name = printable(name)
    if not name or name.casefold() == POOLED:
        raise InputError(f"Give {where} a name, other than {POOLED!r}.")
    origin: dict[str, Any] = {key: printable(composed(str(entry.get(key, "")))) for key in ("scan", "input_sha256")}
    if "outline_mm" in entry:
        points = entry["outline_mm"]
        if not isinstance(points, Sequence | np.ndarray) or len(points) < 3:
            raise InputError(f"The outline of {where} is too short; list three or more points.")
        return Shape(name, outline_mm=tuple(_vector(point, f"A point of {where}") for point in points), **origin)
    centre = entry.get("center_mm", [entry.get(f"{axis}_mm", "") for axis in "xyz"])
    centre = _vector(centre, f"center_mm of {where}")
    radius = entry.get("radius_mm", "")
    if not 0 < (radius := parse_number(radius, f"radius_mm of {where}")) < FARTHEST_MM:
        raise InputError(f"radius_mm of {where} is {radius:g}; give a positive one, in mm.")
    normal: Any = entry.get("normal", [entry[f"normal_{axis}"] for axis in "xyz" if f"normal_{axis}" in entry])
    if len(np.atleast_1d(np.array(normal, object))):
        normal = np.array(_vector(normal, f"The normal of {where}"))
        if not np.linalg.norm(normal):
            raise InputError(f"The normal of {where} is zero; give a direction, or none for that of the slices.")
        normal = (normal / np.linalg.norm(normal)).tolist()
    return Shape(name, centre, tuple(normal), radius, **origin)


def _vector(value: Any, what: str) -> tuple[float, ...]:
    if not isinstance(value, Sequence | np.ndarray) or len(value) != 3:
        raise InputError(f"{what} is not three numbers; give x, y and z in patient coordinates (LPS).")
    vector = tuple(parse_number(part, what) for part in value)
    if max(map(abs, vector)) > FARTHEST_MM:
        raise InputError(f"{what} lies outside any scanner; give it in mm.")
    return vector


@dataclass(frozen=True)
class LabelImage:
    labels: np.ndarray  # (i, j, k, frame) whole numbers; 0 is no region
    affine: np.ndarray  # from (i, j, k) to LPS in mm


def read_labels(path: Path) -> LabelImage:
    import nibabel  # slow to import

    try:
        image: Any = nibabel.load(path)
        _check_size(path, image.dataobj)
        values = np.asarray(image.dataobj)
        affine, is_placed = placement_of(image)
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise _unreadable(path) from error
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise _unreadable(path) from error
    if not (is_placed and np.isfinite(affine).all() and np.linalg.det(affine)):
        raise InputError(f"{path.name!r} does not say where it lies; draw it on a file from `export --nifti`.")
    is_whole = values.dtype.kind in "uif" and bool((abs(values - np.rint(values)) < 1e-3).all())
    if not is_whole or np.prod(values.shape[4:]) > 1:
        raise InputError(f"{path.name!r} is no label image; save whole numbers, one for each region.")
    return LabelImage(np.rint(values).astype("i4").reshape((*values.shape, 1, 1, 1)[:4]), affine)


def _check_size(path: Path, stored: Any) -> None:
    """nibabel would first allocate whatever the header claims."""
    from nibabel.openers import ImageOpener

    if (voxels := math.prod(map(int, stored.shape))) > VOXELS:
        raise InputError(f"{path.name!r} has {voxels} voxels, past the limit of {VOXELS}; crop it.")
    with ImageOpener(stored.file_like) as file:
        file.seek(stored.offset + voxels * stored.dtype.itemsize - 1)
        if not file.read(1):
            raise InputError(f"{path.name!r} is truncated; save or copy it again.")


def _unreadable(path: Path) -> InputError:
    return InputError(f"{path.name!r} cannot be read as NIfTI; save it again as .nii or .nii.gz.")
