"""Sums and ratios of the net flows through regions, such as Qp:Qs or a check of conservation."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from phasecycle.study.patients import Patient
from phasecycle.study.rows import DOUBTED, NOT_MEASURED, OK, Row, noted
from recon.errors import InputError

Sum = tuple[tuple[float, str], ...]  # of signs and regions
SUMMED = "net_volume_ml", "net_flow_l_min"
PRESUMED = "no manifest names the subject of these scans, but nothing tells them apart"
HOW = "write a sum of regions, or one over another, as (left + right) / trunk"


@dataclass(frozen=True)
class Formula:
    name: str
    above: Sum
    below: Sum = ()

    @classmethod
    def parse(cls, name: str, text: str, regions: Collection[str]) -> "Formula":
        """Names may hold spaces and signs themselves, so the longest known one is taken at each place."""
        known = "|".join(map(re.escape, sorted(regions, key=len, reverse=True))) or "(?!)"
        found = re.findall(rf"\s*(?:({known})(?![^\s()+/-])|([()+/-])|([^\s()+/-]+))", text)
        if unknown := [word for _, _, word in found if word]:
            listed = ", ".join(sorted(regions)[:12]) or "none"
            raise InputError(
                f"The formula {name[:40]!r} names {unknown[0][:40]!r}, which is no region; there are {listed}."
            )
        form = "".join(sign or "r" for _, sign, _ in found)
        terms = iter(region for region, _, _ in found if region)
        total = r"-?r(?:[+-]r)*"
        side = rf"(?:-?r|\({total}\))"
        if not name or name in regions or not re.fullmatch(rf"{total}|{side}(?:/{side})?", form):
            raise InputError(f"The formula {name[:40]!r} cannot be read; give it a new name, and {HOW}.")
        sums = (re.findall(r"(-?)r", part) for part in form.split("/"))
        return cls(name, *(tuple((-1.0 if sign else 1.0, next(terms)) for sign in signs) for signs in sums))

    @property
    def regions(self) -> list[str]:
        return list(dict.fromkeys(region for _, region in self.above + self.below))


def formula_rows(formula: Formula, rows: Sequence[Row], patients: Mapping[str, Patient]) -> Iterator[Row]:
    """For each scan that has all the regions, and else for each subject's visit, whose vessels have a scan each."""
    regions = set(formula.regions)
    by_scan: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if row.quantity in SUMMED and row.region in regions:
            by_scan.setdefault((row.scan, row.image), []).append(row)
    groups: dict[object, list[Row]] = {}
    for (scan, image), own in by_scan.items():
        is_whole = {row.region for row in own} == regions
        groups.setdefault((scan if is_whole else _visit(own[0].labels, patients[scan]), image), []).extend(own)
    for group in groups.values():
        is_presumed = len({row.scan for row in group}) > 1 and not group[0].labels.get("subject")
        for quantity in SUMMED:
            row = _combined(formula, quantity, [row for row in group if row.quantity == quantity])
            yield noted(row, PRESUMED if is_presumed and row.value is not None else "")


def _visit(labels: Mapping[str, str], patient: Patient) -> tuple[object, ...]:
    """Without a subject, any other column may be what tells two people apart."""
    if labels.get("subject"):
        return tuple(labels.get(name, "") for name in ("site", "subject", "visit"))
    return patient, frozenset(labels.items())


def _combined(formula: Formula, quantity: str, rows: list[Row]) -> Row:
    """The regions' errors are taken to be independent."""
    first = rows[0]
    terms = {row.region: row for row in rows}
    shared = {name: text for name, text in first.labels.items() if all(r.labels.get(name) == text for r in rows)}
    row = Row(
        scan=" + ".join(dict.fromkeys(row.scan for row in rows)), labels=shared, region=formula.name, image=first.image
    )
    row = (
        replace(row, quantity=f"{quantity}_ratio")
        if formula.below
        else replace(row, quantity=quantity, unit=first.unit)
    )
    if len(terms) < len(rows):
        return replace(row, status=NOT_MEASURED, note="several scans have one of its regions; give a manifest")
    if absent := [name for name in formula.regions if name not in terms or terms[name].value is None]:
        return replace(
            row, status=NOT_MEASURED, note=f"there is no value for {', '.join(absent)} of this subject and visit"
        )
    above, below = (
        sum(sign * (terms[name].value or 0) for sign, name in side) for side in (formula.above, formula.below)
    )
    if formula.below and not below:
        return replace(row, status=NOT_MEASURED, note="it divides by zero")
    value = above / below if formula.below else above
    row = replace(row, value=value, status=DOUBTED if any(row.status == DOUBTED for row in rows) else OK)
    row = noted(
        row, ("the flows point opposite ways; put a minus before one" if bool(formula.below) and value < 0 else "")
    )
    slopes = dict.fromkeys(terms, 0.0)
    for sign, name in formula.above:
        slopes[name] += sign / (below or 1)
    for sign, name in formula.below:
        slopes[name] -= sign * value / below
    if not all(term.high is not None for term in rows):
        return row
    half = math.hypot(*(slopes[name] * ((term.high or 0) - (term.value or 0)) for name, term in terms.items()))
    return replace(row, low=value - half, high=value + half)
