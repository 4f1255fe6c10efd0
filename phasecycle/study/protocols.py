"""A scan's protocol in a few words, and what sets it apart from the rest of its study."""

from collections import Counter
from collections.abc import Sequence

from gadgets.mrd.header import Header, for_label
from gadgets.mrd.images import Image
from phasecycle.study.ledger import ScanStatus

RAREST = 0.2  # of the scans. A larger group, such as a site's, is part of the study's design


def protocol_of(header: Header, image: Image) -> dict[str, str]:
    """From one of its images. Numbers have two digits, so that the same protocol reads the same on each patient."""
    settings = image.provenance.settings if image.provenance else {}
    times = [float(text) for text in image.meta.get("PhaseCycleEchoTimes", [])] if image.application != "flow" else []
    stated_t = for_label(lambda: header.field_t)
    numbers: dict[str, Sequence[float | None]] = {
        "field_t": [float(settings.get("field_strength_t") or 0) or stated_t],
        "echoes": [len(times)],
        "first_te_ms": times[:1],
        "echo_spacing_ms": [(times[-1] - times[0]) / (len(times) - 1)] if len(times) > 1 else [],
        "tr_ms": [for_label(lambda: header.positive("sequenceParameters/TR"))],
        "flip_angle_deg": [for_label(lambda: header.positive("sequenceParameters/flipAngle_deg"))],
        "venc_cm_s": [float(text) for text in settings.get("venc_cm_s", "").split(",") if text],
        "frames": [image.number("PhaseCycleFrames")],
        "voxel_mm": [float(text) for text in image.meta.get("PhaseCycleEncodedVoxel", [])],
        "undersampling": [image.number("PhaseCycleUndersampling")],
    }
    facts = {name: " x ".join(f"{float(f'{n:.2g}'):g}" for n in values if n) for name, values in numbers.items()}
    facts = {"application": image.application, "acquisition": image.text("PhaseCycleAcquisition")} | facts
    return {name: text for name, text in facts.items() if text}


def unusual(scans: Sequence[ScanStatus]) -> dict[str, list[str]]:
    """By scan: each parameter that few others of its application share, where most agree on another value."""
    made = [scan for scan in scans if scan.protocol]
    found: dict[str, list[str]] = {scan.scan: [] for scan in scans}
    groups = [(made, ["application"])]
    for application in dict.fromkeys(scan.protocol.get("application") for scan in made):
        alike = [scan for scan in made if scan.protocol.get("application") == application]
        groups.append((alike, list(dict.fromkeys(name for scan in alike for name in scan.protocol))))
    for group, names in groups:
        for name in names:
            counts = Counter(scan.protocol.get(name, "none") for scan in group)
            usual, most = counts.most_common(1)[0] if counts else ("", 0)
            # A study may well hold several applications, so only a lone one stands out.
            fewest = 1 if name == "application" else max(1, RAREST * len(group))
            for scan in group if 3 * most >= len(group) else ():
                if (count := counts[own := scan.protocol.get(name, "none")]) <= fewest and 2 * count <= most:
                    found[scan.scan].append(f"{name} is {own}, and mostly {usual}")
    return found
