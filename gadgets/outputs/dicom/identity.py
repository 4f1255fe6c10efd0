"""A header's patient and study, in DICOM's forms. What cannot arrive whole is said."""

import re
from collections.abc import Callable
from datetime import date, time
from functools import partial

from pydicom.uid import generate_uid

from gadgets.mrd.header import Header
from gadgets.outputs.dicom.elements import Tags

# Characters.
LONG_TEXT = 64
SHORT_TEXT = 16


def short_text(text: str, most: int = LONG_TEXT) -> str:
    """A backslash would start another value. Validators count bytes, so for mere labels the limit does too."""
    return text.replace("\\", "/").encode()[:most].decode(errors="ignore").strip()


def uid_of(*parts: object) -> str:
    """The same for the same parts."""
    return f"2.25.{generate_uid('1.', [repr(parts)])[2:38]}"


def identify(d: Tags, header: Header, scan: str) -> list[str]:
    """Set those tags. Returns how any differ from the header, without their values. `scan` seeds missing UIDs."""
    changes = []

    def put(tag: str, path: str, value_of: Callable[[str], str], change: str = "left out") -> None:
        given = header.text(path)
        setattr(d, tag, value := value_of(given))
        if given and (not value if change == "left out" else value != given):
            changes.append(f"{tag} is {change}")

    put("PatientName", "subjectInformation/patientName", _name, "shortened or respelt")
    put("ReferringPhysicianName", "studyInformation/referringPhysicianName", _name, "shortened or respelt")
    put("PatientID", "subjectInformation/patientID", partial(_identifier, most=LONG_TEXT))
    put("AccessionNumber", "studyInformation/accessionNumber", partial(_identifier, most=SHORT_TEXT))
    put("StudyID", "studyInformation/studyID", partial(_identifier, most=SHORT_TEXT))
    put("PatientBirthDate", "subjectInformation/patientBirthdate", _date)
    put("StudyDate", "studyInformation/studyDate", _date)
    put("StudyInstanceUID", "studyInformation/studyInstanceUID", partial(_uid, otherwise=f"study {scan}"), "replaced")
    frame = partial(_uid, otherwise=f"frame {scan}")
    put("FrameOfReferenceUID", "measurementInformation/frameOfReferenceUID", frame, "replaced")
    d.StudyTime = _time(header.text("studyInformation/studyTime"))
    if day := _date(header.text("measurementInformation/seriesDate")):
        d.SeriesDate = day
    if clock := _time(header.text("measurementInformation/seriesTime")):
        d.SeriesTime = clock
    return changes


def _identifier(text: str, most: int) -> str:
    """One that is cut may be another patient's."""
    return text if len(text) <= most and "\\" not in text else ""


def _name(text: str) -> str:
    groups = ("^".join(group.split("^")[:5])[:LONG_TEXT].strip() for group in text.split("=")[:3])
    return "=".join(groups).replace("\\", "/")


def _uid(text: str, otherwise: str) -> str:
    """Scans that share a slightly malformed one still share its successor. Anonymisers' XXXX is no one's."""
    if len(text) <= 64 and re.fullmatch(r"[12](\.(0|[1-9][0-9]*))+", text):
        return text
    return uid_of(text if re.fullmatch(r"[0-9]+(\.[0-9]*){4,}", text) else otherwise)


def _date(text: str) -> str:
    """Only forms that begin with the year are certain. Any other gives no date rather than a wrong one."""
    match = re.match(r"(\d{4})(?:[-/.](\d\d?)[-/.](\d\d?)|(\d\d)(\d\d))(?!\d)", text, re.ASCII)
    try:
        day = date(*(int(part) for part in match.groups() if part)) if match else None
    except ValueError:
        return ""
    return f"{day:%Y%m%d}" if day and 1850 < day.year < 2200 else ""


def _time(text: str) -> str:
    match = re.fullmatch(r"(?:(\d\d?):(\d\d?):(\d\d?)|(\d\d)(\d\d)(\d\d))(?:[.,]\d+)?(?:Z|[+-][\d:]+)?", text, re.ASCII)
    try:
        return f"{time(*(int(part) for part in match.groups() if part)):%H%M%S}" if match else ""  # type: ignore[arg-type]
    except ValueError:
        return ""
