"""Work around Gadgetron 4.7.2's DICOM writer where images can, and name its faults where they cannot."""

from dataclasses import replace

from gadgets.intake.protocol.space import read_spaces
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.settings import Settings
from recon.errors import InputError
from recon.findings import Finding, collect_findings

_REMEDY = "use a chain without _dicom, and have the host write phasecycle's own DICOM"


def check_writer(header: Header, settings: Settings) -> list[Finding]:
    """Refuse what the writer would choke on or mislabel, and return warnings of what it gets wrong anyway."""
    if settings.pixel_type == "float32":
        raise InputError(f"Gadgetron's DICOM writer cannot take pixel_type=float32; leave it out, or {_REMEDY}.")
    try:
        with collect_findings():  # the pipeline gives them
            declared, recon = (read_spaces(header, chosen)[1] for chosen in (Settings(), settings))
    except InputError:  # the pipeline refuses it, unless it is a noise scan
        return []
    width, _, height = recon.voxel_mm
    faults = {
        "the header's pixel spacing, not that of the settings": declared.voxel_mm != recon.voxel_mm,
        "pixel spacing with rows and columns swapped": abs(width / height - 1) > 1e-3,
        "the slab's thickness as the spacing between slices": recon.matrix[1] > 1,
        "an invalid study UID": not header.text("studyInformation/studyInstanceUID"),
    }
    found = " and ".join(fault for fault, applies in faults.items() if applies)
    text = f"Gadgetron's DICOM writer gives this scan {found}"
    return [Finding("assumption", "gadgetron_dicom_writer", text, f"for measurements, {_REMEDY}")] if found else []


def for_writer(image: Image) -> Image:
    """The writer adds 1 to the index, and takes the first pixel to be half the field of view from the position."""
    head = image.head.copy()
    head["image_index"] = (int(head["image_index"]) - 1) & 0xFFFF
    for axis, direction in enumerate(("read_dir", "phase_dir")):
        pixels = int(head["matrix_size"][axis])
        head["position"] += pixels % 2 * head["field_of_view"][axis] / pixels / 2 * head[direction]
    return replace(image, head=head)
