"""The short PDF manual that the scanner shows with the package."""

import io
import textwrap
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from gadgets import BUILT_IN
from gadgets.applications import installed
from gadgets.online.request import SITE_ONLY
from gadgets.outputs.titles import CHECK
from gadgets.settings import TABLE
from gadgets.version import VERSION
from phasecycle.packaging.specification import RESEARCH_ONLY, SUMMARY
from recon.findings import DOUBT_HEADING
from recon.spelling import describe

A4_INCHES = (8.27, 11.69)
COLUMNS = 96
ROWS = 66
USE = [
    "Choose phasecycle on the protocol's Open Recon card, and scan. The application follows from the data: several "
    "velocity encodes give flow, gradient echoes give water and fat or a field map, and any other scan a magnitude "
    "and a phase. The images come once the whole scan has been reconstructed.",
    f'Read the image comment. One that begins with "{DOUBT_HEADING}" says what may be wrong, and where.',
]
FIRST_SCAN = [
    "Left and right: put a marker on one side of a phantom, and find it on that side. If not, set mirror=off.",
    "Slice order: put it at one end, and compare with the scanner's own images, in 2D and in 3D.",
    "Flow sign: pump one way, and compare with the direction in the image comment. precession=-1 reverses it.",
    "Water against fat: scan a bottle of each. If they are exchanged, set precession=-1.",
]


def _series() -> list[str]:
    roles = {role.series: role for name in BUILT_IN for role in installed()[name].roles.values()}
    masked = ", and exactly 0 where it has no value"
    return [
        "Intensities share one scale. The others carry rescale keys, so a region reads in their unit. A name that "
        f'begins with "{CHECK.strip()}" marks a series with a doubt.',
        *(
            f"{role.title}: {f'in {role.unit}' if role.unit else 'an intensity'}{masked if role.is_masked else ''}"
            for _, role in sorted(roles.items())
        ),
    ]


def manual(specification: dict[str, Any], appendix: dict[str, list[str]]) -> bytes:
    sections = {
        f"phasecycle {VERSION}": [SUMMARY, RESEARCH_ONLY],
        "Use": USE,
        "The series": _series(),
        "Check on a phantom first": FIRST_SCAN,
        "The card": [f"{one['label']['en']}: {one['information']['en']}" for one in specification["parameters"]],
        "All settings": [
            f"{name} ({describe(entry)}): {entry.metadata.get('help', '')}".replace("`", "")
            for name, entry in TABLE.items()
            if name not in SITE_ONLY
        ],
    } | appendix
    lines: list[tuple[str, str]] = []
    for title, paragraphs in sections.items():
        wrapped = [line for text in paragraphs for line in textwrap.wrap(text, COLUMNS, subsequent_indent="    ")]
        lines += [(title, "bold"), *((line, "normal") for line in [*wrapped, ""])]
    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}), PdfPages(file) as pages:  # TrueType, so that the text can be searched
        for first in range(0, len(lines), ROWS):
            page = Figure(A4_INCHES)
            for row, (text, weight) in enumerate(lines[first : first + ROWS]):
                page.text(0.08, 0.94 - 0.88 * row / ROWS, text, fontsize=9, weight=weight, parse_math=False)
            pages.savefig(page)
    return file.getvalue()
