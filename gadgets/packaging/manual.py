"""The short PDF manual that the scanner shows with the package."""

import io
import textwrap
from typing import Any

from matplotlib import rc_context
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from gadgets.packaging.specification import RESEARCH_ONLY, SUMMARY
from gadgets.runner.request import SITE_ONLY
from gadgets.settings import TABLE
from gadgets.version import VERSION
from recon.findings import DOUBT_HEADING
from recon.spelling import describe

A4_INCHES, COLUMNS, ROWS = (8.27, 11.69), 96, 66
USE = [
    "Choose phasecycle on the protocol's Open Recon card, and scan. The application follows from the data: several "
    "velocity encodes give flow, gradient echoes give water and fat or a field map, and any other scan a magnitude "
    "and a phase. The images come once the whole scan has been reconstructed.",
    f'Read the image comment. One that begins with "{DOUBT_HEADING}" says what may be wrong, and where.',
]
FIRST_SCAN = [
    "Left and right: put a marker on one side of a phantom, and find it on that side.",
    "Slice order: put it at one end, and compare with the scanner's own images, in 2D and in 3D.",
    "Flow sign: pump one way, and compare with the direction in the image comment. precession=-1 reverses it.",
    "Water against fat: scan a bottle of each. If they are exchanged, set precession=-1.",
]


def manual(specification: dict[str, Any]) -> bytes:
    sections = {
        f"phasecycle {VERSION}": [SUMMARY, RESEARCH_ONLY],
        "Use": USE,
        "Check on a phantom first": FIRST_SCAN,
        "The card": [f"{one['label']['en']}: {one['information']['en']}" for one in specification["parameters"]],
        "All settings": [
            f"{name} ({describe(entry)}): {entry.metadata.get('help', '')}".replace("`", "")
            for name, entry in TABLE.items()
            if name not in SITE_ONLY
        ],
    }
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
