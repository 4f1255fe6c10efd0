"""A row of a study's table."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

OK = "ok"
DOUBTED = "doubted"
FAILED = "failed"
OUTDATED = "outdated"
NOT_MEASURED = "not measured"


@dataclass(frozen=True, kw_only=True)
class Row:
    """One quantity of one region of one scan. What is not known is None, and empty in the CSV.

    Attributes:
        scan: The image file's stem, or a number if that names the patient.
        labels: The scan's entries in the manifest, such as its subject, visit and site.
        region: Its name, or its number in the label image. `pooled` is all of a scan's regions together.
        quantity: Such as `fat_fraction_percent` or `net_volume_ml`. Empty if there is nothing to measure.
        value: For a map, the mean of the voxels that are not masked.
        low: The lower end of its 95 % interval, if the images were made with `uncertainty` and an honest one exists.
        high: The upper end.
        unit: Of these, and of `sd` and `median`.
        status: `ok` or `doubted`; `failed` if there are no images, `outdated` if the batch must run again, and
            `not measured` if the region gives no value.
        note: Why there is no value or no interval, and what else to know of it.
        voxels: How many the region holds.
        masked_voxels: How many of them hold no measurement.
        sd: The sample deviation of the others.
        median: Their median.
        image: Which repetition, echo or frame it is of, where there are several.
        version: Of the phasecycle that made the images.
        input_sha256: The checksum of their raw data.
        settings: Those that were chosen for them.
    """

    scan: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    region: str = ""
    quantity: str = ""
    value: float | None = None
    low: float | None = None
    high: float | None = None
    unit: str = ""
    status: str = OK
    note: str = ""
    voxels: int | None = None
    masked_voxels: int | None = None
    sd: float | None = None
    median: float | None = None
    image: str = ""
    version: str = ""
    input_sha256: str = ""
    settings: str = ""


def noted(row: Row, *notes: str) -> Row:
    return replace(row, note="; ".join(dict.fromkeys(filter(None, [row.note, *notes]))))


def without_interval(row: Row, *reasons: str) -> Row:
    """Unchanged if there is no reason."""
    return noted(replace(row, low=None, high=None), *reasons) if any(reasons) else row
