"""Find the scans under a folder."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from phasecycle.readers.echo_images.folders import files_under, is_dicom, is_nifti, is_our_output, sidecars_of
from phasecycle.study.ledger import FAILED_FOLDER, LEDGER, SET_ASIDE, Ledger
from recon.errors import InputError

RAW_SUFFIXES = ".h5", ".hdf5", ".mrd", ".dat", ".cfl", ".npy"


def scans_under(folder: Path, output: Path) -> tuple[list[Path], list[Path]]:
    """The scans of one form, and what is passed over. Another form may hold the same scans, which would count twice."""
    files = _without_batches(files_under(folder), folder, output)
    raw = [file for file in files if file.suffix.lower() in RAW_SUFFIXES]
    others = [file for file in files if file.suffix.lower() not in RAW_SUFFIXES]
    closed = [file for file in others if os.path.isdir(file) or not os.path.exists(file)]
    images = [file for file in others if os.path.isfile(file) and (is_nifti(file) or is_dicom(file))]
    images = [file for file in images if not is_our_output(file)]
    dicom = [file for file in images if not is_nifti(file)]
    nifti = _folders_of([file for file in images if is_nifti(file) and sidecars_of(file)])
    if raw:
        return raw, _folders_of(dicom) + nifti + closed
    examinations = _examinations(folder, _studies_of(dicom)) if dicom else []
    if len(examinations) >= len(nifti):
        return examinations, nifti + closed
    return nifti, _folders_of(dicom) + closed


def _without_batches(files: list[Path], folder: Path, output: Path) -> list[Path]:
    """Without the images of this or any other batch."""
    ours = {output.resolve()} - {folder.resolve(), *folder.resolve().parents}
    for place in (file.parent.resolve() for file in files if file.name == LEDGER):
        with suppress(InputError):  # somebody else's file of that name
            ledger = Ledger(place)
            ours |= {place / FAILED_FOLDER, place / SET_ASIDE, *map(ledger.images_of, ledger.entries)}
    real = {place: place.resolve() for place in _folders_of(files)}

    def is_ours(file: Path) -> bool:
        return not ours.isdisjoint([file, *file.parents])

    return [file for file in files if not is_ours(real[file.parent] / file.name)]


def _folders_of(files: Sequence[Path]) -> list[Path]:
    return list(dict.fromkeys(file.parent for file in files))


def _studies_of(files: Sequence[Path]) -> dict[Path, str]:
    from phasecycle.readers.echo_images.dicom import study_of  # slow to import

    return {file: study_of(file) for file in files}


def _examinations(place: Path, studies: Mapping[Path, str]) -> list[Path]:
    """The outermost folders or files that each hold one study's DICOM."""
    count = len(set(studies.values()) - {""})
    if count < 2:
        return [place]
    parts: dict[Path, dict[Path, str]] = {}
    for file, study in studies.items():
        parts.setdefault(place / file.parts[len(place.parts)], {})[file] = study
    # Loose classic files of several studies cannot be told apart by a path, and are refused together.
    if sum(part in studies for part in parts) > 2 * count:
        return [place]
    return [one for part in sorted(parts) for one in _examinations(part, parts[part])]
