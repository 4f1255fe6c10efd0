"""Commands on raw files."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gadgets.cli import common

if TYPE_CHECKING:
    from gadgets.pipeline.stream import Pipeline


@click.command()
@common.source_argument
@common.output_option
@common.set_option
@click.option("--png", type=common.PATH, metavar="FILE", help="Also draw the middle slice of each kind of image.")
@common.report_option
@common.nifti_option
@click.option("--vtk", type=common.PATH, metavar="DIR", help="Also write a flow scan's velocities for ParaView.")
@click.option("--noise", type=common.PATH, metavar="FILE", help="An earlier measurement that holds the noise scan.")
@common.group_option
@common.dicom_option
@common.pacs_options
def recon(
    source: Path,
    output: Path,
    chosen: dict[str, str],
    png: Path | None,
    report: Path | None,
    nifti: Path | None,
    vtk: Path | None,
    noise: Path | None,
    group: str | None,
    dicom: Path | None,
    **pacs_options: Any,
) -> None:
    """Reconstruct a raw file into float32 MRD images."""
    from gadgets.intake.files.sources import open_raw, read_noise, sibling_noise
    from gadgets.mrd.files import read_images, write_images
    from gadgets.outputs.dicom.folder import DicomFolder, scan_name
    from gadgets.pipeline.stream import Pipeline
    from gadgets.settings import parse_settings

    settings, pacs = parse_settings(chosen), common.pacs_of(dicom, **pacs_options)
    if vtk and settings.series:
        raise click.UsageError("--vtk needs all of a flow scan's series; leave series= out.")
    common.check_outputs([source, noise], [output, png, report], [dicom, vtk, nifti])
    with open_raw(source, group) as raw:
        noise_scan = read_noise(noise, raw.header) if noise else sibling_noise(source, raw)
        pipeline = Pipeline(raw.header, settings, noise_scan, in_order=True)
        with _progress(raw.runs(), raw.count, pipeline) as readouts, closing(pipeline.images(readouts)) as images:
            count = write_images(output, raw.header.document, _needing_flow(images) if vtk else images)
    click.echo(f"Wrote {count} images to {output}", err=True)
    common.save_views(output, raw.header, report, nifti)
    if png:
        from gadgets.outputs.pictures import draw_overview

        draw_overview(png, read_images(output))
    if vtk:
        from gadgets.outputs.vtk import write_vtk

        write_vtk(vtk, read_images(output))
    if dicom:
        common.save_dicom(folder := DicomFolder(dicom / scan_name()), raw.header, read_images(output))
        click.echo(f"Wrote {len(folder.files)} DICOM files to {folder.path}", err=True)
        if pacs and pipeline.incomplete:
            raise pacs.withheld(folder.path)
        if pacs:
            pacs.store(folder.files)


def _needing_flow(images: Iterable[Any]) -> Iterator[Any]:
    from gadgets.applications import installed
    from gadgets.outputs.vtk import DIRECTIONS
    from recon.errors import InputError

    for image in images:
        if not DIRECTIONS.keys() & installed()[image.application].roles:
            raise InputError("--vtk needs a flow scan, and this is none; leave the option out.")
        yield image


@contextmanager
def _progress(readouts: Iterable[Any], count: int | None, pipeline: "Pipeline") -> Iterator[Iterable[Any]]:
    if not sys.stderr.isatty():
        yield readouts
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    from gadgets.mrd.readouts import Run

    with Progress(
        *Progress.get_default_columns()[:3], TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bars:
        units = pipeline.header.count("slice") * pipeline.header.count("repetition")
        reading, solving = (
            bars.add_task("reading", total=count),
            bars.add_task("reconstructing", total=units if units > 1 else None),
        )
        pipeline.on_unit = lambda: bars.advance(solving)

        def counted() -> Iterator[Any]:
            for item in readouts:
                bars.advance(reading, len(item.heads) if isinstance(item, Run) else 1)
                yield item

        yield counted()


@click.command()
@common.source_argument
@common.set_option
@common.group_option
def info(source: Path, chosen: dict[str, str], group: str | None) -> None:
    """Say what a raw file holds, and what `recon` would do with it."""
    from gadgets.intake.files.sources import open_raw, sibling_noise
    from gadgets.pipeline.description import describe_scan
    from gadgets.settings import parse_settings

    with open_raw(source, group) as raw:
        for name, text in describe_scan(raw.header, parse_settings(chosen), raw, sibling_noise(source, raw)):
            click.echo(f"{name:<13}{text}")


@click.command()
@click.argument("images", metavar="IMAGES", type=common.PATH)
@click.option("-o", "--output", metavar="FILE.html", type=common.PATH, required=True, help="The page to write.")
@click.option("--size-mb", type=click.FloatRange(0.01, 500), help="Larger scans are thinned to this; by default 64.")
def report(images: Path, output: Path, size_mb: float | None) -> None:
    """Make a web page for viewing and measuring the images that recon or send wrote."""
    from gadgets.mrd.files import read_images
    from gadgets.outputs.report.page import SIZE_MB, write_report

    common.check_outputs([images], [output])
    write_report(output, lambda: read_images(images), size_mb or SIZE_MB)
    click.echo(f"Wrote {output}", err=True)
