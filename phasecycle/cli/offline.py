"""Commands on raw files."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gadgets.mrd.atomic import made_from
from phasecycle.cli import common
from phasecycle.cli.allocator import reuse_freed_memory
from phasecycle.export.paths import check_outputs
from recon.errors import InputError

if TYPE_CHECKING:
    from phasecycle.scans.inputs import Progress


@click.command()
@common.source_argument
@common.output_option
@common.set_option
@common.settings_option
@click.option("--like", type=common.PATH, metavar="FILE", help="Make it again as this earlier output of IN records.")
@common.png_option
@common.report_option
@common.nifti_option
@common.vtk_option
@click.option("--noise", type=common.PATH, metavar="FILE", help="An earlier measurement that holds the noise scan.")
@common.group_option
@common.trajectory_option
@common.sequence_option
@common.dicom_option
@common.pacs_options
def recon(source: Path, chosen: dict[str, str], settings: Path | None, like: Path | None, **more: Any) -> None:
    """Reconstruct a raw file (ISMRMRD, .dat, .cfl or .npy), or DICOM or NIfTI echoes, into float32 MRD images.

    IN and OUT may be - or a FIFO, for an MRD stream. An OUT named .mrd is such a stream too.
    """
    reuse_freed_memory()
    from phasecycle.scans.inputs import Input, run_file
    from phasecycle.scans.remake import as_recorded, read_provenance

    scan = Input(
        source, common.settings_from(settings, chosen), *map(more.pop, ("group", "trajectory", "noise", "sequence"))
    )
    scan = as_recorded(scan, read_provenance(like)) if like else scan
    with _progress() as progress:
        run_file(scan, common.destinations(*scan.paths, settings, **more), progress)


@contextmanager
def _progress() -> Iterator["Progress"]:
    """On a terminal, a bar for each stage."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns()[:3], progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        tasks = {stage: bars.add_task(stage, total=None) for stage in ("reading", "reconstructing")}
        yield lambda stage, done, total: bars.update(tasks[stage], completed=done, total=total)


@click.command()
@common.source_argument
@common.set_option
@common.group_option
@common.trajectory_option
@common.sequence_option
def info(source: Path, chosen: dict[str, str], **more: Any) -> None:
    """Say what a raw file or a Pulseq sequence holds, and what `recon` would do with it."""
    from phasecycle.scans.description import describe_scan, describe_sequence
    from phasecycle.scans.inputs import Input

    def show(lines: Iterator[tuple[str, str]]) -> None:
        for name, text in lines:
            click.echo(f"{name:<13}{text}")

    scan = Input(source, chosen, **more)
    if source.suffix.lower() == ".seq":
        return show(describe_sequence(source, scan.settings))
    with scan.open() as raw:
        show(describe_scan(raw.header, scan.settings_for(raw), raw, scan.noise_of(raw)))


@click.command()
@click.argument("images", metavar="IMAGES", type=common.PATH)
@click.option("-o", "--output", metavar="FILE.html", type=common.PATH, required=True, help="The page to write.")
@click.option("--size-mb", type=click.FloatRange(0.01, 500), help="Larger scans are thinned to this; by default 64.")
def report(images: Path, output: Path, size_mb: float | None) -> None:
    """Make a web page for viewing and measuring the images that recon or send wrote."""
    from phasecycle.export.image_files import read_images
    from phasecycle.export.report.page import SIZE_MB, write_report

    check_outputs([images], [output])
    with made_from([images]):
        write_report(output, lambda: read_images(images), size_mb or SIZE_MB)
    click.echo(f"Wrote {output}", err=True)


@click.command()
@click.argument("images", metavar="IMAGES", type=common.PATH)
@common.dicom_option
@common.nifti_option
@common.vtk_option
@common.png_option
@common.report_option
@common.pacs_options
def export(images: Path, **outputs: Any) -> None:
    """Write the images of a file from recon or send in other formats."""
    from phasecycle.export.image_files import read_header, read_images

    if not any(outputs[name] for name in ("dicom", "nifti", "vtk", "png", "report")):
        raise click.UsageError("Give --dicom, --nifti, --vtk, --png or --report.")
    header = read_header(images)
    if next(read_images(images), None) is None:
        raise InputError(f"{images.name!r} holds no images; give the file that recon or send wrote.")
    common.destinations(images, **outputs).save(header, read_images(images))
