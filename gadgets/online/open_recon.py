"""What a Siemens scanner needs that other clients do not. Its operator has a protocol card, and no shell."""

import re

from gadgets.intake.arrival.noise import MISSING_NOISE
from gadgets.intake.protocol.declared import HIDDEN_OVERSAMPLING
from gadgets.settings import TABLE
from recon.errors import InputError

CONFIG_NAME = "openrecon"
DEPENDENCY_CONFIG_NAME = "default_measurement_dependencies"  # FIRE's, for noise scans and coil surveys
BITS = 12  # larger values wrap
LONGEST_COMMENT = 1000  # characters; the scanner's own limit is not known
TEXT_FIELD, TEXT_FIELD_LABEL = "otherSettings", "Other settings"
LESS_MEMORY = "use a smaller matrix, or fewer channels, slices or frames."
REMEDIES = {
    r"; [^;]*(memory_limit_gib|working_memory_gib)[^;]*\.$": f"; {LESS_MEMORY}",
    r"; pass it to `phasecycle serve --set`": "; take it out of the protocol",
    r"; set (PHASECYCLE_NOISE_DIR|NUMBA_CACHE_DIR)[^.]*": "; the images are not affected",
    r"run `phasecycle doctor`, or ": "",
    r"`phasecycle settings` lists": "the package's manual lists",
    r"(convert|send) (the scan|each measurement|it) (again( into a new file)?|into a new file)": "scan again",
    r"send it faster, or from a file": "use a shorter protocol",
    r"the log has the details": "the scanner's Open Recon log has the details",
}


def settings_in(text: str) -> dict[str, str]:
    """From the protocol's text field. A value may hold spaces, commas and semicolons, so only a name ends it."""
    lead, *pieces = re.split(r"(?:^|[\s,;]+)([A-Za-z][\w-]*)\s*=", text.strip())
    if lead:
        raise InputError(f"{TEXT_FIELD_LABEL} holds {lead[:40]!r}; write name=value there, with spaces between them.")
    return {name: value.strip(" \t\r\n,;") for name, value in zip(pieces[::2], pieces[1::2], strict=True)}


def for_operator(message: str) -> str:
    """With a remedy that can be reached from the console. Nothing, if it is no fault of the scan's."""
    if message in (MISSING_NOISE, HIDDEN_OVERSAMPLING):  # the scanner's headers are always so
        return ""
    for pattern, remedy in REMEDIES.items():
        message = re.sub(pattern, remedy, message)
    names_a_setting = any("_" in word and word in TABLE for word in re.findall(r"\w+", message))
    return f"{message} Type name=value under {TEXT_FIELD_LABEL}." if names_a_setting else message
