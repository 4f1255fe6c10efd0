"""Scanners and archives name their exports after the patient. Such names reach no sheet, table or log."""

import json
import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gadgets.mrd.header import Header
from phasecycle.readers.echo_images.folders import image_files, is_nifti, sidecar_of
from phasecycle.readers.sources import open_raw
from phasecycle.study.spreadsheets import read_text

NOBODY = {"phantom", "simulated", "anonymous", "anon", "unknown", "none", "test", "patient", "subject", "volunteer"}
SHORTEST_PART = 4  # letters of a name that is looked for inside longer words. Li is in any liver
HIDDEN = "[patient]"


@dataclass(frozen=True, repr=False)
class Patient:
    name: str = ""
    identifier: str = ""

    @classmethod
    def of(cls, header: Header) -> "Patient":
        return cls(header.text("subjectInformation/patientName"), header.text("subjectInformation/patientID"))

    @cached_property
    def _marks(self) -> set[str]:
        marks = {*_words(self.name), "".join(_words(self.identifier))} - NOBODY
        return {mark for mark in marks if len(mark) > 1}

    def is_named_in(self, text: str) -> bool:
        words = _words(text)
        pieces = {*words, *re.findall(r"\d+|[^\d ]+", " ".join(words))}
        return any(mark in ("".join(words) if len(mark) >= SHORTEST_PART else pieces) for mark in self._marks)

    def hidden_in(self, text: str, path: Path) -> str:
        """A message about the file at `path`, without the names of its folders and files that tell whose it is."""
        for part in sorted(filter(self.is_named_in, path.parts), key=len, reverse=True):
            text = text.replace(part, HIDDEN)
        return re.sub(r"(?<=')[^']+(?=')", lambda quoted: HIDDEN if self.is_named_in(quoted[0]) else quoted[0], text)


def _words(text: str) -> list[str]:
    """Without case or accents. File names spell an umlaut in either way."""
    plain = "".join(sign for sign in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(sign))
    return re.findall(r"[^\W_]+", re.sub("(?<=[aou])e", "", plain))


def patient_of(path: Path, group: str = "") -> Patient:
    """From a header alone. Nobody if there is none to read, which the scan itself will say."""
    with suppress(ValueError, OSError, AttributeError, RecursionError):
        if path.is_file() and path.suffix.lower() in (".h5", ".hdf5", ".mrd"):  # the other raw forms name no patient
            with open_raw(path, group or None) as raw:
                return Patient.of(raw.header)
        if not (images := image_files(path)):
            return Patient()
        if not is_nifti(images[0]):
            from phasecycle.readers.echo_images.dicom import patient_in  # slow to import

            return Patient(*patient_in(images[0]))
        if sidecar := sidecar_of(images[0]):
            entries = json.loads(read_text(sidecar))
            return Patient(str(entries.get("PatientName", "")), str(entries.get("PatientID", "")))
    return Patient()


def listed(paths: list[Path], most: int = 8) -> str:
    """For a log."""
    names = [patient_of(path).hidden_in(str(path), path) for path in paths[:most]]
    return ", ".join(names) + (f" and {len(paths) - most} more" if len(paths) > most else "")
