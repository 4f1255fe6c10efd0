"""Whether a file's name may stand in a report, which people pass on."""

import re
import unicodedata

from gadgets.mrd.header import Header
from gadgets.mrd.xmltext import printable

# Letters that no accent makes, and sounds that are spelt in several ways.
SPELLINGS = {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "þ": "t", "æ": "a", "œ": "o", "\u0131": "i"}
SPELLINGS |= {"ph": "f", "h": "", "ae": "a", "oe": "o", "ue": "u", "y": "i", "j": "i", "c": "k", "z": "s", "w": "v"}


def anonymous_name(name: str, header: Header) -> str:
    """The name, unless it holds part of what the header knows the patient by, or that cannot be told."""
    patient, number, born = (header.text(f"subjectInformation/patient{part}") for part in ("Name", "ID", "Birthdate"))
    is_unknown = header.text("acquisitionSystemInformation/systemVendor") and not patient  # as from a .dat file
    if name and (is_unknown or not all(word.isascii() for word in _words(patient))):  # or it may be transcribed
        return "withheld, as it may name the patient"
    year, month, day = (re.findall(r"\d+", born) + [""] * 3)[:3]
    digits = [*re.findall(r"\d{4,}", re.sub(r"[\W_]", "", number)), year + month + day, day + month + year[2:]]
    own, known = _words(name), _words(f"{patient} {number}")
    if (
        any(word in own if len(word) < 3 else word in "".join(own) for word in known if len(word) > 1)
        or any(len(run) >= 4 and run in re.sub(r"\D", "", name) for run in (*digits, day + month + year))
        or (len(number) >= 3 and number.casefold() in name.casefold())
    ):
        return "withheld, as it names the patient"
    return printable(name)


def _words(text: str) -> list[str]:
    """In one spelling, without accents or doubled letters."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    text = "".join(sign for sign in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(sign))
    for spelling, plain in SPELLINGS.items():
        text = text.replace(spelling, plain)
    return re.findall(r"[^\W\d_]+", re.sub(r"(.)\1+", r"\1", text))
