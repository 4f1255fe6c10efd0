"""What a Siemens scanner needs that other clients do not. Its operator has a protocol card, and no shell."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

from gadgets.online.request import Request, Site
from gadgets.pipeline.failures import ALSO
from gadgets.settings import TABLE, known_name
from recon.errors import InputError
from recon.findings import Finding

CONFIG_NAME = "openrecon"
DEPENDENCY_CONFIG_NAME = "default_measurement_dependencies"  # FIRE's, for noise scans and coil surveys
BITS = 12  # larger values wrap
LONGEST_COMMENT = 1000  # characters; the scanner's own limit is not known
TEXT_FIELD = "otherSettings"
TEXT_FIELD_LABEL = "Other settings"
# By setting. Saved protocols hold these ids, so none may ever be renamed or removed. There is room for thirteen.
PARAMETER_CARD = {
    "application": "Application",
    "venc_cm_s": "VENC in cm/s (0: header)",
    "flow_encoding": "Flow encoding",
    "background_correction": "Flow background correction",
    "fat_spectrum": "Fat spectrum",
    "r2star": "Fit R2*",
    "magnitude_weight": "Regularisation",
    "series": "Series to send",
    "shading_correction": "Even out coil shading",
}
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
    """From the protocol's text field. A value may hold spaces, commas and semicolons, so only a name ends it.

    Words that are no setting are kept under the field's own name, and so refused by it.
    """
    lead, *pieces = re.split(r"(?:^|[\s,;]+)([A-Za-z][\w-]*)\s*=", text.strip())
    named = {name: value.strip(" \t\r\n,;") for name, value in zip(pieces[::2], pieces[1::2], strict=True)}
    return ({TEXT_FIELD: lead} if lead else {}) | named


def check_text_field(settings: Mapping[str, str]) -> None:
    if lead := settings.get(TEXT_FIELD):
        raise InputError(f"{TEXT_FIELD_LABEL} holds {lead[:40]!r}; write name=value there, with spaces between them.")


def without_slips(request: Request, site: Site) -> Request:
    """A refusal would lose the scan. So a setting that cannot be applied is set aside, and each image says so."""

    def fault_of(settings: dict[str, str]) -> InputError | None:
        try:
            check_text_field(settings)
            site.settings_for(replace(request, settings=settings))
        except InputError as error:
            return error
        return None

    kept = dict(request.settings)
    doubts = []
    while error := fault_of(kept):
        # Two may be valid only together, so the one goes without which this fault does.
        others = ({key: text for key, text in kept.items() if key != name} for name in reversed(kept))
        rest = next((rest for rest in others if str(fault_of(rest)) != str(error)), {})
        if not kept:
            raise error
        lost = {known_name(name) for name in kept.keys() - rest.keys()}
        kept = rest
        why = _at_the_console(error)
        if "venc_cm_s" in lost:  # no velocity can be trusted, but the magnitudes can
            doubts.append(Finding("doubt", "malformed_venc", f"there are no velocities, since {why}".rstrip(".")))
        elif lost == {"series"}:
            doubts.append(Finding("assumption", "no_series_matches", f"All series are sent, since {why}".rstrip(".")))
        else:
            doubts.append(Finding("doubt", "setting_set_aside", f"a setting was not applied. {why}".rstrip(".")))
    if any(finding.code == "malformed_venc" for finding in doubts):
        kept |= {"application": "partial_fourier", "series": ""}
    return replace(request, settings=kept, findings=(*request.findings, *doubts))


def findings_for_operator(findings: Iterable[Finding]) -> list[Finding]:
    """With remedies that can be reached from the console, and without those that are no fault of the scan's."""
    kept = (finding for finding in findings if finding.code not in USUAL_FINDINGS)
    return [replace(one, remedy=_with_where_to_type(CONSOLE_REMEDIES.get(one.code, one.remedy))) for one in kept]


def error_for_operator(error: InputError) -> str:
    """Its message, with a remedy that can be reached from the console."""
    message = ALSO.join(map(_at_the_console, error.joined or [error]))
    return _with_where_to_type(message.removesuffix(".")) + "."


def _at_the_console(error: InputError) -> str:
    return f"{error.cause}; {CONSOLE_REMEDIES[error.code]}." if error.code in CONSOLE_REMEDIES else str(error)


def _with_where_to_type(message: str) -> str:
    """Both are without their last full stop."""
    named = {word for word in re.findall(r"\w+", message) if "_" in word and word in TABLE}
    if named - PARAMETER_CARD.keys():
        return f"{message}. Type name=value under {TEXT_FIELD_LABEL}"
    fields = " and ".join(f'"{label}"' for name, label in PARAMETER_CARD.items() if name in named)
    return f"{message}. See {fields} on the card" if fields else message
