"""A study's table: the rows of all its scans, and the record of how they were measured."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from gadgets.mrd.atomic import atomic_path
from gadgets.pipeline.checksums import sha256_of
from gadgets.pipeline.failures import as_input_error
from gadgets.version import VERSION
from phasecycle.study.formulas import Formula, formula_rows
from phasecycle.study.iron import CALIBRATIONS
from phasecycle.study.listing import Listed, files_behind
from phasecycle.study.names import numbered_names
from phasecycle.study.patients import Patient
from phasecycle.study.phantom import check_nominal
from phasecycle.study.regions import Shape, read_labels, read_shapes
from phasecycle.study.rows import FAILED, NOT_MEASURED, OUTDATED, Row
from phasecycle.study.scan_rows import MeasuredScan, Wanted
from phasecycle.study.spreadsheets import as_on_disk, beside_our_columns, composed, write_table
from recon.errors import InputError
from recon.findings import warn

LABEL_ENDS = (".nii.gz", ".nii")
SHAPE_ENDS = (".json", ".csv", ".xlsx")


@dataclass
class Table:
    """`masks` and `regions` are a file for all scans, or a folder with one named after each."""

    masks: Path | None = None
    regions: Path | Sequence[Shape] = ()
    wanted: Wanted = field(default_factory=Wanted)
    formulas: Mapping[str, str] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list, init=False)
    unmeasured: list[str] = field(default_factory=list, init=False)  # scans with images, but without any value
    _records: dict[str, Any] = field(default_factory=dict, init=False)
    _shapes: dict[str, list[Shape]] = field(default_factory=dict, init=False)  # by scan; under "" those for all
    _shown: dict[str, str] = field(default_factory=dict, init=False)  # by a scan's own name, that in the table

    def __post_init__(self) -> None:
        if not (self.masks or self.regions):
            raise InputError("There is nothing to measure in; give label images as masks, or a file of regions.")
        for path in (self.masks, self.regions):
            if isinstance(path, Path) and not path.exists():
                raise InputError(f"{str(path)!r} does not exist; check the path.")
        if not isinstance(self.regions, Path):
            self._add_shapes(self.regions)
        elif not self.regions.is_dir():
            self._add_shapes(read_shapes(self.regions))
        if self.wanted.iron and self.wanted.iron not in CALIBRATIONS:
            raise InputError(f"There is no calibration {self.wanted.iron[:40]!r}; use {' or '.join(CALIBRATIONS)}.")
        if self.wanted.frame_ms is not None and not 0 < self.wanted.frame_ms < 1e5:
            raise InputError("frame_ms is impossible; give the time from one frame to the next, in ms.")
        if self.wanted.nominal:
            check_nominal(self.wanted.nominal)

    def inputs(self, scans: Sequence[Listed]) -> Iterator[Path | None]:
        """The files that the table must not replace."""
        yield from files_behind(scans)
        for scan in scans:
            yield self.masks and _file_for(scan.name, self.masks, LABEL_ENDS)
            yield _file_for(scan.name, self.regions, SHAPE_ENDS) if isinstance(self.regions, Path) else None

    def measure(self, scans: Sequence[Listed]) -> None:
        numbers = numbered_names({scan.name for scan in scans})
        patients = {}
        for scan in scans:
            rows, patient, record = self._rows_of(scan)
            name = next(numbers) if scan.is_named_by_file and patient.is_named_in(scan.name) else scan.name
            patients[name] = patient
            self._shown[composed(scan.name)] = name
            self._records |= {name: record} if record else {}
            for row in rows:
                note = row.note if name == scan.name else row.note.replace(scan.name, name)
                self.rows.append(replace(row, scan=name, labels=scan.labels, note=note))
            self.unmeasured += [name] if scan.read and all(row.value is None for row in rows) else []
        regions = {row.region for row in self.rows if row.region}
        regions |= {shape.name for shapes in self._shapes.values() for shape in shapes}
        formulas = [Formula.parse(name, composed(text), regions) for name, text in self.formulas.items()]
        self.rows += [row for formula in formulas for row in formula_rows(formula, self.rows, patients)]
        for text in dict.fromkeys(self._concerns(regions)):
            warn("table", text)

    def _rows_of(self, scan: Listed) -> tuple[list[Row], Patient, dict[str, Any]]:
        """With whose they are, and the record of what they were measured on."""
        patient = Patient()
        record: dict[str, Any] = {}
        if scan.read is None:
            return [Row(status=scan.status, note=scan.failure)], patient, record
        status = FAILED
        try:
            header, images = scan.read()
            patient = Patient.of(header)
            measured = MeasuredScan(header, images, scan.name)
            status = NOT_MEASURED
            record["images"] = measured.provenance and measured.provenance.as_dict()
            mask = self.masks and _file_for(scan.name, self.masks, LABEL_ENDS)
            shapes = self._shapes_for(composed(scan.name))
            if mask:
                record["mask_sha256"] = sha256_of(mask)
            if not (rows := measured.rows(shapes, read_labels(mask) if mask else None, self.wanted)):
                raise InputError(f"There are no regions for this scan; give {scan.name}.nii.gz or .json some.")
        except Exception as error:  # one scan costs no other its rows
            rows = [Row(status=status, note=str(as_input_error(error)))]
        return rows, patient, record

    def _add_shapes(self, shapes: Iterable[Shape]) -> None:
        for shape in shapes:
            self._shapes.setdefault(shape.scan.removesuffix(".h5"), []).append(shape)

    def _shapes_for(self, name: str) -> list[Shape]:
        folder = self.regions if isinstance(self.regions, Path) and self.regions.is_dir() else None
        if folder and (path := _file_for(name, folder, SHAPE_ENDS)):
            self._add_shapes(replace(shape, scan=name) for shape in read_shapes(path))
        return self._shapes.get("", []) + self._shapes.get(name, [])

    def _concerns(self, regions: set[str]) -> Iterator[str]:
        for row in self.rows:
            if row.status in (FAILED, OUTDATED, NOT_MEASURED):
                yield f"{', '.join(filter(None, [row.scan, row.region]))}: {row.note.removesuffix('.')}"
        if len({(row.version, row.settings) for row in self.rows if row.version}) > 1:
            yield "The scans differ in their version or their settings; the table has a column for each"
        if others := sorted(self._shapes.keys() - self._shown.keys() - {""}):
            yield f"Some regions are for scans that were not given: {', '.join(others[:8])}"
        if any(composed(shown) != name for name, shown in self._shown.items()):
            yield "Files that are named after their patients get numbers; input_sha256 tells which is which"
        by_input: dict[tuple[str, str], list[str]] = {}
        for name, record in self._records.items():
            if (made := record["images"]) and "input" in made["sha256"]:
                by_input.setdefault((made["sha256"]["input"], made["group"]), []).append(name)
        for names in by_input.values():
            if len(names) > 1:
                yield f"{', '.join(names[:8])} are made from the same raw data"
        if others := sorted(set(self.wanted.nominal) - regions):
            yield f"Some nominal values are for no region: {', '.join(others[:8])}"

    def write(self, path: Path) -> None:
        """The CSV, and beside it the record, which is also a file of regions. On a full disk neither is replaced."""
        own = [entry.name for entry in fields(Row) if entry.name not in ("scan", "labels")]
        labels = [beside_our_columns(row.labels, own) for row in self.rows]
        columns = dict.fromkeys(name for cells in labels for name in cells)
        shapes = [
            replace(shape, scan=self._shown.get(scan, scan))
            for scan, own_shapes in self._shapes.items()
            for shape in own_shapes
            if not scan or scan in self._shown
        ]
        record = {
            "measured_by_version": VERSION,
            **asdict(self.wanted),
            "formulas": dict(self.formulas),
            "regions": [{name: value for name, value in asdict(shape).items() if value} for shape in shapes],
            "scans": self._records,
        }
        with atomic_path(record_beside(path)) as scratch:
            scratch.write_text(json.dumps(record, indent=1) + "\n")
            rows = (vars(row) | cells for row, cells in zip(self.rows, labels, strict=True))
            write_table(path, ["scan", *columns, *own], rows)


def record_beside(table: Path) -> Path:
    return table.with_suffix(".provenance.json")


def _file_for(scan: str, place: Path, ends: Sequence[str]) -> Path | None:
    if not place.is_dir():
        return place
    return next((path for end in ends if (path := as_on_disk(place / f"{scan}{end}")).exists()), None)
