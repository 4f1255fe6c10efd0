"""Which files hold images, by their first bytes or their names."""

import glob
import os
import re
from contextlib import suppress
from pathlib import Path

from gadgets.mrd.provenance import KEY

BIDS_TOP = "dataset_description.json"


def is_dicom(path: Path) -> bool:
    """Archives drop the preamble. The file then begins with one of the first tags of group 0008."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(132)
        return start[128:] == b"DICM" or bool(
            re.match(rb"\x08\x00[\x00\x05\x08]\x00([A-Z]{2}|.\x00\x00\x00)", start, re.DOTALL)
        )
    return False


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def sidecar_of(path: Path) -> Path | None:
    stem = path.name[: path.name.lower().rindex(".nii")]
    return next((one for end in (".json", ".JSON") if (one := path.with_name(stem + end)).is_file()), None)


def sidecars_of(path: Path) -> list[Path]:
    """Its own, after those that BIDS lets it inherit: of the same suffix, and with some of its entities."""
    *entities, suffix = path.name[: path.name.lower().rindex(".nii")].split("_")
    own = list(filter(None, [sidecar_of(path)]))
    if not any(entity.startswith("sub-") for entity in entities):
        return own
    folders = list(path.absolute().parents)
    top = next((depth for depth, folder in enumerate(folders) if os.path.exists(folder / BIDS_TOP)), 0)
    found = []
    for folder in folders[top::-1]:
        fitting = (one for one in folder.glob(f"*{glob.escape(suffix)}.json") if one.stem.split("_")[-1] == suffix)
        found += sorted(
            (one for one in fitting if set(one.stem.split("_")[:-1]) < set(entities)), key=lambda one: len(one.name)
        )
    return found + own


def files_under(folder: Path) -> list[Path]:
    """At any depth and through links, but not hidden ones. A broken link or a closed folder is listed as a file."""
    found: list[Path] = []
    seen: set[str] = set()
    closed: list[OSError] = []
    for place, folders, files in os.walk(folder, onerror=closed.append, followlinks=True):
        is_new = (real := os.path.realpath(place)) not in seen  # links may lead in a circle
        seen.add(real)
        folders[:] = sorted(name for name in folders if is_new and not name.startswith("."))
        found += [Path(place, name) for name in files if is_new and not name.startswith(".")]
    return sorted(found + [Path(error.filename) for error in closed])


def image_files(path: Path) -> list[Path]:
    """The file itself, or those under a folder. Where DICOM has been converted, it is taken alone."""
    files = list(filter(os.path.isfile, files_under(path) if path.is_dir() else [path]))
    images = [file for file in files if is_nifti(file) or is_dicom(file)]
    images = [file for file in images if not is_our_output(file)] or images
    return [file for file in images if not is_nifti(file)] or images


def is_our_output(image: Path) -> bool:
    """The maps may have been written into the folder of their echoes."""
    with suppress(OSError):
        if is_nifti(image):
            return (sidecar := sidecar_of(image)) is not None and KEY.encode() in sidecar.read_bytes()
        with image.open("rb") as file:
            return b"phasecycle " in file.read(4096)  # its SoftwareVersions
    return False


def with_sidecars(files: list[Path]) -> list[Path]:
    return list(dict.fromkeys(one for file in files for one in (file, *(sidecars_of(file) if is_nifti(file) else ()))))
