"""What images of earlier releases say only in words, as the records of today's. Nothing else parses our prose."""

import re
from dataclasses import replace

from gadgets.mrd.images import Image, finding_attributes
from gadgets.mrd.upright import as_acquired
from recon.findings import DOUBT_HEADING, Finding

UNRECORDED = "unrecorded"  # the code of a finding of format 3 or before
MAXWELL = Finding("note", "maxwell_corrected", "the header's Maxwell terms are removed")


def in_current_form(image: Image) -> Image:
    """Another program's image stays as it is, and so does one of today's, unless it was turned for a console."""
    image = as_acquired(image)
    if not image.role or "PhaseCycleUndersampling" in image.meta:
        return image
    findings = [_with_own_code(finding) for finding in image.findings or _findings_in_words(image)]
    if "Maxwell corrected" in image.text("PhaseCycleModel"):
        findings.append(MAXWELL)
    undersampling = re.findall(r"^([\d.]+)x", image.text("PhaseCycleSampling"))
    return replace(image, meta=image.meta | finding_attributes(findings) | {"PhaseCycleUndersampling": undersampling})


def _findings_in_words(image: Image) -> list[Finding]:
    """Only their level can be told."""
    findings = []
    for warning in image.warnings:
        heading, _, reasons = warning.removesuffix(".").partition(": ")
        place = heading.removeprefix(DOUBT_HEADING).strip(" ()")
        is_doubt = heading.startswith(DOUBT_HEADING)
        findings.append(
            Finding("doubt", UNRECORDED, reasons, place=place)
            if is_doubt
            else Finding("assumption", UNRECORDED, warning.removesuffix("."))
        )
    return findings + [Finding("note", UNRECORDED, text) for text in image.meta.get("PhaseCycleNotes", [])]


def _with_own_code(finding: Finding) -> Finding:
    """Format 4 has one code for fat's shift, whether it was corrected or not."""
    is_left = finding.code == "chemical_shift" and finding.text.endswith("not corrected")
    return replace(finding, code="chemical_shift_uncorrected") if is_left else finding
