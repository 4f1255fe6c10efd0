"""A study's table: the rows of all its scans, and the record of how they were measured."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.pipeline.checksums import sha256_of
from gadgets.pipeline.failures import as_input_error
from gadgets.version import VERSION
from phasecycle.export.image_files import read_header, read_images
from phasecycle.study.formulas import Formula, formula_rows
from phasecycle.study.iron import CALIBRATIONS
from phasecycle.study.ledger import FINISHED, STATUS, Ledger
from phasecycle.study.phantom import check_nominal
from phasecycle.study.regions import Shape, read_labels, read_shapes
from phasecycle.study.rows import FAILED, NOT_MEASURED, Row
from phasecycle.study.scan_rows import MeasuredScan, Wanted
from phasecycle.study.spreadsheets import write_table
from recon.errors import InputError
from recon.findings import warn

LABEL_ENDS = (".nii.gz", ".nii")
SHAPE_ENDS = (".json", ".csv")


@dataclass(frozen=True)
class Listed:
    """A scan that is to have rows."""

    name: str
    read: Callable[[], tuple[Header, Iterable[Image]]] | None  # None if its batch could not make it
    labels: Mapping[str, str] = field(default_factory=dict)
    failure: str = ""
    path: Path | None = None


def list_scans(paths: Iterable[Path]) -> list[Listed]:
    """Of image files and folders. Where all that a batch finished is asked for, the scans that it lost come too."""
    files = [file for path in paths for file in (_images_in(path) if path.is_dir() else [path])]
    ledgers = {folder: Ledger(folder) for folder in dict.fromkeys(file.parent for file in files)}
    for folder, ledger in ledgers.items():
        own = {file.stem for file in files if file.parent == folder}
        if all(name in own for name, entry in ledger.entries.items() if entry.status in FINISHED):
            files += [folder / f"{name}.h5" for name in ledger.entries if name not in own]
    scans: dict[str, Listed] = {}
    for file in dict.fromkeys(files):
        if file.stem in scans:
            raise InputError(f"Two of the files are named {file.stem!r}; rename one, or measure them apart.")
        scans[file.stem] = Listed(file.stem, partial(_read, file), path=file)
        if entry := ledgers[file.parent].entries.get(file.stem):
            scans[file.stem] = replace(scans[file.stem], labels=entry.labels)
            if entry.status not in FINISHED and not file.exists():
                scans[file.stem] = Listed(file.stem, None, entry.labels, entry.message or "the batch was interrupted")
    return [scans[name] for name in sorted(scans)]


def _images_in(folder: Path) -> list[Path]:
    if not (files := [folder / f"{name}.h5" for name in Ledger(folder).entries] or sorted(folder.glob("[!.]*.h5"))):
        raise InputError(f"The folder {str(folder)!r} holds no image files; give the one that batch wrote.")
    return files


def _read(path: Path) -> tuple[Header, Iterable[Image]]:
    return read_header(path), read_images(path)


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
    _shapes: list[Shape] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if not (self.masks or self.regions):
            raise InputError("There is nothing to measure in; give label images as masks, or a file of regions.")
        for path in (self.masks, self.regions):
            if isinstance(path, Path) and not path.exists():
                raise InputError(f"{str(path)!r} does not exist; check the path.")
        if not isinstance(self.regions, Path):
            self._shapes = list(self.regions)
        elif not self.regions.is_dir():
            self._shapes = read_shapes(self.regions)
        if self.wanted.iron and self.wanted.iron not in CALIBRATIONS:
            raise InputError(f"There is no calibration {self.wanted.iron[:40]!r}; use {' or '.join(CALIBRATIONS)}.")
        if self.wanted.frame_ms is not None and not 0 < self.wanted.frame_ms < 1e5:
            raise InputError("frame_ms is impossible; give the time from one frame to the next, in ms.")
        if self.wanted.nominal:
            check_nominal(self.wanted.nominal)

    def inputs(self, scans: Sequence[Listed]) -> Iterator[Path | None]:
        """The files that the table must not replace."""
        for scan in scans:
            yield from (scan.path, scan.path and scan.path.with_name(STATUS))
            yield self.masks and _file_for(scan.name, self.masks, LABEL_ENDS)
            yield _file_for(scan.name, self.regions, SHAPE_ENDS) if isinstance(self.regions, Path) else None

    def measure(self, scans: Sequence[Listed]) -> None:
        for scan in scans:
            self.rows += [replace(row, scan=scan.name, labels=scan.labels) for row in self._rows_of(scan)]
        regions = {row.region for row in self.rows if row.region} | {shape.name for shape in self._shapes}
        formulas = [Formula.parse(name, text, regions) for name, text in self.formulas.items()]
        self.rows += [row for formula in formulas for row in formula_rows(formula, self.rows)]
        for text in dict.fromkeys(self._concerns({scan.name for scan in scans}, regions)):
            warn("table", text)

    def _rows_of(self, scan: Listed) -> list[Row]:
        if scan.read is None:
            return [Row(status=FAILED, note=scan.failure)]
        status = FAILED
        try:
            measured = MeasuredScan(*scan.read(), scan.name)
            status = NOT_MEASURED
            self._records[scan.name] = {"images": measured.provenance and measured.provenance.as_dict()}
            mask = self.masks and _file_for(scan.name, self.masks, LABEL_ENDS)
            shapes = self._shapes_for(scan.name)
            if mask:
                self._records[scan.name]["mask_sha256"] = sha256_of(mask)
            if not (rows := measured.rows(shapes, read_labels(mask) if mask else None, self.wanted)):
                raise InputError(f"There are no regions for this scan; give {scan.name}.nii.gz or .json some.")
        except Exception as error:  # one scan costs no other its rows
            rows = [Row(status=status, note=str(as_input_error(error)))]
        self.unmeasured += [scan.name] if all(row.value is None for row in rows) else []
        return rows

    def _shapes_for(self, name: str) -> list[Shape]:
        if isinstance(self.regions, Path) and self.regions.is_dir():
            path = _file_for(name, self.regions, SHAPE_ENDS)
            shapes = [replace(shape, scan=name) for shape in read_shapes(path)] if path else []
            self._shapes += shapes
            return shapes
        return [shape for shape in self._shapes if shape.scan.removesuffix(".h5") in ("", name)]

    def _concerns(self, scans: set[str], regions: set[str]) -> Iterator[str]:
        for row in self.rows:
            if row.status in (FAILED, NOT_MEASURED):
                yield f"{', '.join(filter(None, [row.scan, row.region]))}: {row.note.removesuffix('.')}"
        if len({(row.version, row.settings) for row in self.rows if row.version}) > 1:
            yield "The scans differ in their version or their settings; the table has a column for each"
        if others := sorted({shape.scan.removesuffix(".h5") for shape in self._shapes} - scans - {""}):
            yield f"Some regions are for scans that were not given: {', '.join(others[:8])}"
        if others := sorted(set(self.wanted.nominal) - regions):
            yield f"Some nominal values are for no region: {', '.join(others[:8])}"

    def write(self, path: Path) -> None:
        """The CSV, and beside it the record, which is also a file of regions."""
        own = [entry.name for entry in fields(Row) if entry.name not in ("scan", "labels")]
        labels = list(dict.fromkeys(name for row in self.rows for name in row.labels if name not in own))
        write_table(path, ["scan", *labels, *own], ({**row.labels, **vars(row)} for row in self.rows))
        record = {
            "measured_by_version": VERSION,
            **asdict(self.wanted),
            "formulas": dict(self.formulas),
            "regions": [{name: value for name, value in asdict(shape).items() if value} for shape in self._shapes],
            "scans": self._records,
        }
        with atomic_path(record_beside(path)) as scratch:
            scratch.write_text(json.dumps(record, indent=1) + "\n")


def record_beside(table: Path) -> Path:
    return table.with_suffix(".provenance.json")


def _file_for(scan: str, place: Path, ends: Sequence[str]) -> Path | None:
    if not place.is_dir():
        return place
    return next((path for end in ends if (path := place / f"{scan}{end}").exists()), None)
