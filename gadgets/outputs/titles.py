"""What a series' name says of its images. Viewers show it, and hide their comments."""

from dataclasses import replace

from gadgets.mrd.images import Image
from gadgets.outputs.caveats import QUALITATIVE_CODES

CHECK = "CHECK "
QUALITATIVE = "qualitative"
TITLES = "SeriesDescriptionAdditional", "SequenceDescriptionAdditional", "GADGETRON_SeqDescription"


def checked(title: str) -> str:
    return CHECK + title.removeprefix(CHECK)


def with_telling_title(image: Image, is_doubted: bool) -> Image:
    """`is_doubted` may be for the sake of another image of the series."""
    if not (image.role and (title := image.text(TITLES[0]))):
        return image
    if image.role == "fat_fraction" and any(finding.code in QUALITATIVE_CODES for finding in image.findings):
        title = f"{title.removesuffix(f' {QUALITATIVE}')} {QUALITATIVE}"
    return replace(image, meta=image.meta | {name: [checked(title) if is_doubted else title] for name in TITLES})
