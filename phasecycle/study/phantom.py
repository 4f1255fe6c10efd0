"""A phantom's vials against their nominal fat fractions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from phasecycle.study.rows import NOT_MEASURED, Row, without_interval
from phasecycle.study.spreadsheets import parse_number, read_rows
from recon.errors import InputError

FEWEST_VIALS = 3  # a line through two has no scatter to judge it by


def read_nominal(path: Path) -> dict[str, float]:
    """The fat fraction in percent by region, from a table with those two columns."""
    nominal: dict[str, float] = {}
    for row in read_rows(path, "region", "nominal_percent"):
        name = row["region"]
        if not name or name in nominal:
            raise InputError(f"{path.name!r} has a vial twice, or one without a name; give each vial one row.")
        nominal[name] = parse_number(row["nominal_percent"], f"The nominal value of {name[:40]!r}")
    return nominal


def check_nominal(nominal: Mapping[str, float]) -> None:
    if not nominal or not all(0 <= value <= 100 for value in nominal.values()):
        raise InputError("The nominal fat fractions are missing or impossible; give each vial's, from 0 to 100.")
    if 0 < max(nominal.values()) <= 1:
        raise InputError("The nominal fat fractions end at 1 or less; give them in percent.")


def phantom_rows(rows: Sequence[Row], nominal: Mapping[str, float]) -> Iterator[Row]:
    """From one scan's rows: each vial's bias, and the line of measured against nominal values."""
    vials = [row for row in rows if row.quantity == "fat_fraction_percent" and row.region in nominal]
    for image in dict.fromkeys(row.image for row in vials):
        own = [row for row in vials if row.image == image and row.value is not None]
        for row in own:
            value, low, high = (
                None if end is None else end - nominal[row.region] for end in (row.value, row.low, row.high)
            )
            yield replace(row, quantity="bias_points", value=value, low=low, high=high, unit="points", median=None)
        absent = ", ".join(name for name in nominal if name not in [row.region for row in own])
        for row in _line([nominal[row.region] for row in own], [row.value or 0 for row in own]):
            yield without_interval(replace(row, region="phantom", image=image), absent and f"without {absent}")


def _line(nominal: list[float], measured: list[float]) -> Iterator[Row]:
    """By ordinary least squares. The intervals come from the vials' scatter about the line."""
    from scipy import stats  # slow to import

    rows = Row(quantity="slope"), Row(quantity="intercept_points", unit="points")
    if len(nominal) < FEWEST_VIALS or not np.ptp(nominal):
        yield from (replace(row, status=NOT_MEASURED, note="a line needs three vials that differ") for row in rows)
        return
    fit = stats.linregress(nominal, measured)
    t = float(stats.t.ppf(0.975, len(nominal) - 2))
    for row, value, error in zip(rows, (fit.slope, fit.intercept), (fit.stderr, fit.intercept_stderr), strict=True):
        yield replace(row, value=float(value), low=float(value - t * error), high=float(value + t * error))
