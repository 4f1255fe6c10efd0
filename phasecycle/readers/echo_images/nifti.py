"""The planes of NIfTI files, with the sidecars that dcm2niix and BIDS give them."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from gadgets.intake.protocol.ras import placement_of
from gadgets.mrd.limits import check_matrix
from gadgets.mrd.xmltext import decode_text
from phasecycle.readers.echo_images.folders import sidecars_of
from phasecycle.readers.echo_images.planes import IMAGINARY, MAGNITUDE, PHASE, REAL, Plane, part_named, sequence_named
from recon.errors import InputError
from recon.findings import warn

LONGEST_ECHO_S = 0.5  # more is in milliseconds
ECHO = "e|echo-"  # before its number, in the names of dcm2niix and of BIDS
MOST_ECHOES = 64  # more volumes without a sidecar are a time series
BEST_GZIP = 1032  # its highest ratio


def nifti_planes(files: Sequence[Path]) -> list[Plane]:
    """Where some files have sidecars, the others are left out, as masks are."""
    sidecars = {path: told for path in files if (told := _told_of(path))}
    if sidecars and any(_number_in(path.name, ECHO) for path in files if path not in sidecars):
        warn("missing_echo", "An echo's NIfTI file has no sidecar, and is left out", "convert the scan again")
    return [one for path in sidecars or files for one in _planes_of(path, sidecars.get(path, {}))]


def _number_in(name: str, entity: str) -> int:
    found = re.search(rf"_(?:{entity})(\d{{1,6}})[_.]", name)
    return int(found[1]) if found else 0


def _planes_of(path: Path, told: dict[str, Any]) -> list[Plane]:
    with _reading(path, "has no sidecar with numbers for its times"):
        times_ms = [1e3 * float(time) for time in np.ravel(told.get("echotime", []))]
        scan = _sections(told)
        series, echo, thickness = (
            float(told.get(name) or 0) for name in ("seriesnumber", "echonumber", "slicethickness")
        )
        common: dict[str, Any] = {"series": int(series) or _number_in(path.name, "run-"), "scan": scan}
        first_echo = int(echo) or _number_in(path.name, ECHO)
        common["stored_range"] = 2 * np.pi * (told.get("units") == "rad")
        direction = told.get("phaseencodingdirection") or told.get("phaseencodingaxis")
        common["is_read_downwards"] = str(direction).startswith("i")
        common["sequence"] = str(told.get("sequencename") or told.get("pulsesequencename") or "")
        words: list[Any] = [*np.ravel(told.get("imagetype", []))[2:], told.get("compleximagecomponent")]
    if max(times_ms, default=0) > 1e3 * LONGEST_ECHO_S:
        raise InputError(
            f"The sidecar of {path.name!r} has an EchoTime of {max(times_ms) / 1e3:g}; give it in seconds."
        )
    part = _part_of(path.name, words)
    with _reading(path, "is truncated, or no NIfTI file"):
        image: Any = nibabel.load(path)
        shape: list[int] = [*image.shape, 1, 1, 1]
        placement, is_placed = placement_of(image)
        affine = placement[:3]
        room = path.stat().st_size * (BEST_GZIP if path.suffix.lower() == ".gz" else 1)
        if math.prod(shape) * image.get_data_dtype().itemsize > room:  # nibabel would allocate it all first
            raise EOFError
    columns, rows, depth = shape[:3]
    count = math.prod(shape[3:])
    if not times_ms and (told or not (first_echo or 1 < count <= MOST_ECHOES)):
        return []
    check_matrix("encoded", (columns, depth, rows))
    times_ms = times_ms or [0.0] * min(count, MOST_ECHOES)  # they are to be typed
    numbers = range(1, len(times_ms) + 1) if len(times_ms) > 1 else [first_echo]
    if count > len(times_ms) == 1:  # another series of the examination, such as fMRI
        times_ms = [0.0]
        numbers = [0]
    elif count != len(times_ms):
        raise InputError(f"{path.name!r} has {count} volumes for {len(times_ms)} echo times; give one for each.")
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(affine[:, :3], axis=0)
        common |= {"shape": (rows, columns), "axes": (affine[:, :3] / sizes).T if is_placed else np.zeros((3, 3))}
    common |= {"voxel_mm": (float(sizes[0]), float(sizes[1]), thickness or float(sizes[2])), "acquired": ""}
    load = lru_cache(1)(partial(_volumes, path))
    return [
        Plane(
            **common,
            part=own,
            te_ms=te_ms,
            echo_number=numbers[volume],
            corner=affine @ [0, 0, z, 1],
            read=partial(_values, load, z, volume, own),
        )
        for own in ((REAL, IMAGINARY) if image.get_data_dtype().kind == "c" else (part,))
        for volume, te_ms in enumerate(times_ms)
        for z in range(depth)
    ]


def _told_of(path: Path) -> dict[str, Any]:
    """By its sidecars. In a BIDS field map, that of the phase difference has the times of the magnitudes too."""
    field_map = re.fullmatch(r"(.*_)(?:magnitude([12])|phasediff)(\.nii.*)", path.name)
    difference = path.with_name(f"{field_map[1]}phasediff{field_map[3]}") if field_map else path
    told: dict[str, Any] = {}
    for sidecar in sidecars_of(difference) or sidecars_of(path):
        with _reading(sidecar, "is no JSON sidecar"):
            told |= {name.lower(): value for name, value in json.loads(decode_text(sidecar.read_bytes())).items()}
    if field_map and {"echotime1", "echotime2"} <= told.keys():
        echo = int(field_map[2] or 2)
        told |= {"echotime": told[f"echotime{echo}"], "echonumber": echo, "sequencename": "phasediff"}
        told |= {"imagetype": [], "compleximagecomponent": MAGNITUDE if field_map[2] else PHASE}
    return told


def _part_of(name: str, words: list[Any]) -> str:
    """The name's ending and the sidecar's words. Any word may be in a protocol's name, so that is a last resort."""
    parts = r"(ph|phase|real|imag|imaginary)\d?"
    found = re.search(rf"(?i)(?:_{parts}\.nii|_part-{parts}[_.])", name)
    if not found and not {"M", "MAGNITUDE"} & {str(word).upper() for word in words} and "_part-" not in name:
        found = re.search(rf"(?i)[_-]{parts}[_.]", name)
    return part_named([*words, *(found.groups() if found else ())])


@contextmanager
def _reading(path: Path, cause: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception:  # nibabel raises whatever a header leads it to
        raise InputError(f"{path.name!r} {cause}; convert the scan again with dcm2niix.") from None


def _volumes(path: Path) -> np.ndarray:
    with _reading(path, "is truncated, or no NIfTI file"):
        image: Any = nibabel.load(path)
        values = np.asarray(image.dataobj, "c8" if image.get_data_dtype().kind == "c" else "f4")
        return values.reshape((*values.shape, 1, 1, 1)[:4])


def _values(load: Any, z: int, volume: int, part: str) -> np.ndarray:
    values = load()[:, :, z, volume].T
    return np.asarray(values.imag if part == IMAGINARY and values.dtype.kind == "c" else values.real)


def _sections(told: dict[str, Any]) -> dict[str, Any]:
    def number(name: str, scale: float = 1.0) -> float | None:
        return scale * float(told.get(name) or 0) or None

    def text(name: str) -> str | None:
        return str(told.get(name) or "") or None

    return {
        "studyInformation": {"studyInstanceUID": text("studyinstanceuid")},
        "measurementInformation": {"patientPosition": text("patientposition"), "protocolName": text("protocolname")},
        "acquisitionSystemInformation": {
            "systemVendor": text("manufacturer"),
            "systemFieldStrength_T": number("magneticfieldstrength"),
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": round(number("imagingfrequency", 1e6) or 0)},
        "sequenceParameters": {
            "TR": number("repetitiontimeexcitation", 1e3) or number("repetitiontime", 1e3),
            "flipAngle_deg": number("flipangle"),
            "sequence_type": sequence_named([told.get("scanningsequence", "")]),
        },
    }
