"""The mean of a map over a region, with its interval. The report's measure.js does the same."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gadgets.outputs.caveats import DEVIATIONS, LEAST_KNOWN, MARGINS, MOST_WITHOUT_NOISE, voxels_per_sample
from phasecycle.study.image_set import ImageSet
from phasecycle.study.rows import NOT_MEASURED, Row, noted, without_interval
from phasecycle.study.sections import CUT, Section
from recon.errors import InputError

UNIT_WORDS = {"%": "percent", "1/s": "per_s"}


def quantity_of(role: str, unit: str) -> str:
    return "_".join([role, *re.findall(r"[a-z\d]+", UNIT_WORDS.get(unit, unit).lower())])


def mean_rows(image_set: ImageSet, role: str, sections: Sequence[Section]) -> Iterator[Row]:
    """A row for each image of the role. A voxel counts once, however many sections hold it."""
    if any(len(section.present) > 1 for section in sections):
        raise InputError("the labels change with the frame", remedy="for maps, give one volume of labels")
    voxels = np.unique(np.concatenate([section.voxels for section in sections]))
    series = image_set.series[role]
    for place in np.ndindex(*series.shape[:3]):
        values = image_set.values(role)[place][voxels].astype(float)
        known = np.isfinite(values)
        unit = series.role.unit
        row = Row(quantity=quantity_of(role, unit), unit=unit, image=image_set.name_image(role, place))
        row = replace(row, voxels=len(voxels), masked_voxels=int((~known).sum()))
        if known.mean() < LEAST_KNOWN:
            yield replace(row, status=NOT_MEASURED, note="most of the region's voxels are masked")
            continue
        mean = float(values[known].mean())
        sd = float(values[known].std(ddof=1)) if known.sum() > 1 else None
        row = replace(row, value=mean, sd=sd, median=float(np.median(values[known])))
        if any(section.is_cut for section in sections):
            row = noted(row, CUT)
        if not known.all():
            row = noted(row, "masked voxels are left out")
        if role in MARGINS and f"{role}_noise" in image_set.series:
            noise = image_set.values(f"{role}_noise")[place][voxels].astype(float)
            row = _with_interval(row, role, np.where(known, noise, 0), voxels_per_sample(series.first))
        yield row


def _with_interval(row: Row, role: str, noise: np.ndarray, voxels_per_sample: float) -> Row:
    assert row.value is not None
    if not np.mean(noise > 0) >= 1 - MOST_WITHOUT_NOISE:
        return without_interval(row, "no interval: the signal is too faint, or decays too fast")
    variance = float(np.mean(noise[noise > 0] ** 2))
    margin = MARGINS[role]
    samples = max(np.count_nonzero(noise > 0) / voxels_per_sample, 1)
    parts = math.sqrt(variance / samples), margin.floor, margin.share * row.value, margin.bias * variance
    half = DEVIATIONS * math.hypot(*parts)
    return replace(row, low=row.value - half, high=row.value + half)
