"""Liver iron from R2*, by published calibrations against biopsy or R2."""

from dataclasses import replace
from typing import NamedTuple

from phasecycle.study.rows import NOT_MEASURED, Row, noted, without_interval

SAME_FIELD = 0.015  # tells Siemens' 2.89 T from 3 T, and lets 1.494 T be 1.5


class Line(NamedTuple):
    field_t: float
    intercept: float  # mg/g dry weight
    slope: float  # likewise, for an R2* of 1/s
    most: float  # mg/g up to which R2* is thought reliable (Reeder 2023, doi:10.1148/radiol.221856)


CALIBRATIONS = {
    # Radiology 2023;306:e213256
    "hernando2023": (Line(1.5, -0.16, 0.02603, 40), Line(2.89, -0.03, 0.01400, 26), Line(3.0, -0.03, 0.01349, 26)),
    # Blood 2005;106:1460
    "wood2005": (Line(1.5, 0.202, 0.0254, 40),),
}


def iron_row(r2star: Row, calibration: str, field_t: float | None) -> Row:
    """From a region's row of R2*. The interval is that of R2*, without the calibration's own scatter."""
    row = replace(r2star, quantity="liver_iron_mg_g", unit="mg/g", sd=None, median=None)
    lines = CALIBRATIONS[calibration]
    line = next((line for line in lines if abs((field_t or 0) / line.field_t - 1) < SAME_FIELD), None)
    if line is None:
        fields = ", ".join(f"{line.field_t:g}" for line in lines)
        own = f"{field_t:.3g} T" if field_t else "an unknown field"
        why = f"{calibration} holds at {fields} T, and not at {own}"
        return replace(row, value=None, low=None, high=None, status=NOT_MEASURED, note=why)
    value, low, high = (
        None if rate is None else line.intercept + line.slope * rate for rate in (row.value, row.low, row.high)
    )
    row = noted(
        replace(row, value=value, low=low, high=high), f"{calibration} at {line.field_t:g} T; holds only in the liver"
    )
    return without_interval(row, (f"R2* is unreliable above {line.most:g} mg/g" if (value or 0) > line.most else ""))
