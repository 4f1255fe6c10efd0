"""What a Siemens scanner needs that other clients do not. Its operator has a protocol card, and no shell."""

import re
from collections.abc import Iterable
from dataclasses import replace

from gadgets.runner.failures import ALSO
from gadgets.runner.request import Request
from gadgets.settings import TABLE, known_name, parse_settings
from recon.errors import InputError
from recon.findings import Finding

CONFIG_NAME = "openrecon"
DEPENDENCY_CONFIG_NAME = "default_measurement_dependencies"  # FIRE's, for noise scans and coil surveys
BITS = 12  # larger values wrap
LONGEST_COMMENT = 1000  # characters; the scanner's own limit is not known
TEXT_FIELD, TEXT_FIELD_LABEL = "otherSettings", "Other settings"
USUAL_FINDINGS = "missing_noise_scan", "hidden_oversampling"  # the scanner's headers are always so
CONSOLE_REMEDIES = {  # by the code of a finding or an error
    "memory_limit": "use a smaller matrix, or fewer channels, slices or frames",
    "site_setting": "take it out of the protocol",
    "unwritable_folder": "the images are not affected",
    "gpu_failed": "set device=cpu",
    "unknown_setting": "the package's manual lists them",
    "time_limit": "use a shorter protocol",
    "internal_error": "the scanner's Open Recon log has the details. Please report it",
    "damaged_data": "scan again",
    "appended_measurement": "scan again",
    "damaged_xml": "correct it or scan again",
    "damaged_trajectory": "scan again, or set radial_angles",
    "damaged_readout": "scan again, or remove that readout",
    "damaged_noise_scan": "scan again, or drop the noise scan",
    "unlabelled_lines": "label the lines in the sequence (LIN in Pulseq) and scan again",
    "unlabelled_scan": "label the lines in the sequence (LIN in Pulseq) and scan again",
    "unlabelled_slices": "label the slices in the sequence, or scan again",
}


def settings_in(text: str) -> dict[str, str]:
    """From the protocol's text field. A value may hold spaces, commas and semicolons, so only a name ends it."""
    lead, *pieces = re.split(r"(?:^|[\s,;]+)([A-Za-z][\w-]*)\s*=", text.strip())
    if lead:
        raise InputError(f"{TEXT_FIELD_LABEL} holds {lead[:40]!r}; write name=value there, with spaces between them.")
    return {name: value.strip(" \t\r\n,;") for name, value in zip(pieces[::2], pieces[1::2], strict=True)}


def without_malformed_venc(request: Request) -> Request:
    """A refusal would lose the scan. No velocity can be trusted, but the magnitudes can."""
    typed = {name: text for name, text in request.settings.items() if known_name(name) == "venc_cm_s"}
    try:
        parse_settings(typed)
    except InputError as error:
        others = {name: text for name, text in request.settings.items() if name not in typed}
        finding = Finding("doubt", "malformed_venc", f"there are no velocities, since {error}".rstrip("."))
        settings = others | {"application": "partial_fourier", "series": ""}
        return replace(request, settings=settings, findings=(*request.findings, finding))
    return request


def findings_for_operator(findings: Iterable[Finding]) -> list[Finding]:
    """With remedies that can be reached from the console, and without those that are no fault of the scan's."""
    kept = (finding for finding in findings if finding.code not in USUAL_FINDINGS)
    return [replace(finding, remedy=CONSOLE_REMEDIES.get(finding.code, finding.remedy)) for finding in kept]


def error_for_operator(error: InputError) -> str:
    """Its message, with a remedy that can be reached from the console."""
    messages = (
        f"{one.cause}; {CONSOLE_REMEDIES[one.code]}." if one.code in CONSOLE_REMEDIES else str(one)
        for one in error.joined or [error]
    )
    return with_where_to_type(ALSO.join(messages))


def with_where_to_type(message: str) -> str:
    names_a_setting = any("_" in word and word in TABLE for word in re.findall(r"\w+", message))
    return f"{message} Type name=value under {TEXT_FIELD_LABEL}." if names_a_setting else message
