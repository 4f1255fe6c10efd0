"""Which files hold images, by their first bytes or their names."""

from contextlib import suppress
from pathlib import Path


def is_dicom(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
    return False


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def sidecar_of(path: Path) -> Path | None:
    stem = path.name[: path.name.lower().rindex(".nii")]
    return next((one for end in (".json", ".JSON") if (one := path.with_name(stem + end)).is_file()), None)


def image_files(path: Path) -> list[Path]:
    """The file itself, or those at any depth under a folder. Where DICOM has been converted, it is taken alone."""
    files = sorted(filter(Path.is_file, path.rglob("[!.]*"))) if path.is_dir() else [path]
    return list(filter(is_dicom, files)) or [file for file in files if is_nifti(file) and file.is_file()]


def with_sidecars(files: list[Path]) -> list[Path]:
    return [one for file in files for one in (file, sidecar_of(file) if is_nifti(file) else None) if one]
