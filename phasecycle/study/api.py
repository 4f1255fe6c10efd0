"""A whole study from Python: what the commands `batch`, `measure` and `methods` do."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, cast

from gadgets.mrd.atomic import made_from
from phasecycle.export.images import Images, Place
from phasecycle.export.paths import check_outputs, not_ours
from phasecycle.study.batch import run_batch
from phasecycle.study.ledger import ScanStatus
from phasecycle.study.listing import Listed, list_scans
from phasecycle.study.manifest import study_of
from phasecycle.study.methods_text import methods_paragraph
from phasecycle.study.phantom import read_nominal
from phasecycle.study.regions import shapes_of
from phasecycle.study.rows import Row
from phasecycle.study.scan_rows import Wanted
from phasecycle.study.settings_file import read_settings
from phasecycle.study.spreadsheets import is_free_for_a_table
from phasecycle.study.table import Table, record_beside
from recon.spelling import exact_text

Scans = Place | Iterable[Place] | Images | Mapping[str, Images]


def batch(
    files: Place | Iterable[Place],
    output: Place,
    *,
    manifest: Place | None = None,
    settings_file: Place | None = None,
    jobs: int | None = None,
    **settings: Any,
) -> list[ScanStatus]:
    """Reconstruct many raw files alike. A scan is repeated only if its input, its settings or the version changed.

    Args:
        files: Raw files, or folders to look for them in. With none, `[]`, all that the manifest lists.
        output: The folder for each scan's images, `status.csv` and `sheet.html`.
        manifest: A table with the column `file`, and any others, such as `subject`, `visit` and `site`.
            It is the whole study: scans that it does not list leave.
        settings_file: Lines of `name = value`, or a JSON object.
        jobs: How many small scans run at once; by default one for each core.
        **settings: Any of the settings. They override the file's.

    Returns:
        How each scan fared. One that fails raises nothing, and has the status `failed`.

    Raises:
        InputError: A setting, the manifest or the folder cannot be used, or another batch holds the folder.
    """
    chosen = read_settings(Path(settings_file)) if settings_file else {}
    chosen |= {name: exact_text(value) for name, value in settings.items()}
    study = study_of(_paths(files), Path(manifest) if manifest else None, Path(output))
    return run_batch(study, Path(output), chosen, jobs, lambda *_: None)


def measure(
    images: Scans,
    output: Place | None = None,
    *,
    masks: Place | None = None,
    regions: Place | Sequence[Mapping[str, Any]] | None = None,
    iron: str | None = None,
    nominal: Place | Mapping[Any, float] | None = None,
    formulas: Mapping[str, str] | None = None,
    frame_ms: float | None = None,
) -> list[Row]:
    """Measure fat fraction, R2* or flow in regions.

    Args:
        images: Image files, a batch's folder, what `reconstruct` or `load` returned, or several of those by name.
        output: The CSV file to write, if any.
        masks: A NIfTI label image, or a folder with `<scan>.nii.gz` for each scan.
        regions: A file of discs and outlines, a folder with `<scan>.json` for each scan, or such a file's entries:
            `{"name": "aorta", "center_mm": (x, y, z), "normal": (x, y, z), "radius_mm": 15}`, in LPS.
        iron: Give liver iron from R2*, by the calibration `hernando2023` or `wood2005`.
        nominal: A phantom's fat fractions in percent by region, or a table with `region` and `nominal_percent`.
        formulas: Sums and ratios of the regions' net flows, by name: `{"Qp:Qs": "pulmonary / aorta"}`.
        frame_ms: The time from one cardiac frame to the next, instead of the scans' own.

    Returns:
        A row for each scan, region and quantity. A scan or a region that gives no value has a row that says why.

    Raises:
        InputError: The regions, the nominal values or a formula cannot be read, or the table cannot be written.
    """
    return measured_table(images, output, masks, regions, iron, nominal, formulas, frame_ms).rows


def measured_table(
    images: Scans,
    output: Place | None,
    masks: Place | None,
    regions: Place | Sequence[Mapping[str, Any]] | None,
    iron: str | None,
    nominal: Place | Mapping[Any, float] | None,
    formulas: Mapping[str, str] | None,
    frame_ms: float | None,
) -> Table:
    """What `measure` and its command share."""
    nominal_file = Path(nominal) if isinstance(nominal, str | PathLike) else None
    vials = {str(name): float(value) for name, value in nominal.items()} if isinstance(nominal, Mapping) else {}
    shapes = Path(regions) if isinstance(regions, str | PathLike) else regions and shapes_of(regions, "the list")
    wanted = Wanted(iron, read_nominal(nominal_file) if nominal_file else vials, frame_ms)
    table = Table(Path(masks) if masks else None, shapes or (), wanted, formulas or {})
    scans = _listed(images)
    if output:
        check_outputs([nominal_file, *table.inputs(scans)], [Path(output)])
        check_outputs([], [record_beside(Path(output))])
        if not is_free_for_a_table(Path(output)):
            raise not_ours(Path(output))
    table.measure(scans)
    if output:
        with made_from(scan.path for scan in scans):
            table.write(Path(output))
    return table


def methods(images: Scans) -> str:
    """Describe how images were made, for a paper's methods.

    Args:
        images: As for `measure`.

    Returns:
        A paragraph for each group of scans that were made alike, and the numbered references.

    Raises:
        InputError: A file cannot be read, or is of version 0.3 or before.
    """
    return methods_paragraph(scan.read()[1] for scan in _listed(images) if scan.read)


def _paths(given: Place | Iterable[Place]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | PathLike) else list(map(Path, given))


def _listed(images: Scans) -> list[Listed]:
    if isinstance(images, Images):
        name = images._source.stem if images._source else ""
        return [Listed(name or "scan", images._by_series, path=images._source, is_named_by_file=True)]
    if isinstance(images, Mapping):
        named = cast(Mapping[str, Images], images)
        return [Listed(name, one._by_series, path=one._source) for name, one in named.items()]
    return list_scans(_paths(images))
