"""Commands on a whole study."""

import logging
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from phasecycle.cli import common
from recon.errors import RunError
from recon.findings import log

if TYPE_CHECKING:
    from phasecycle.study.batch import Progress
    from phasecycle.study.ledger import ScanStatus

images_argument = click.argument("images", metavar="IMAGES...", nargs=-1, required=True, type=common.PATH)


@click.command()
@click.argument("files", metavar="[FILE or FOLDER]...", nargs=-1, type=common.PATH)
@click.option("-o", "--output", metavar="DIR", type=common.PATH, required=True, help="For the images and the sheet.")
@click.option("--manifest", metavar="FILE", type=common.PATH, help="CSV or .xlsx: file, subject, visit, site and more.")
@common.settings_option
@common.set_option
@click.option(
    "--jobs", type=click.IntRange(1, 1024), help="Small scans that run at once; by default one for each core."
)
def batch(
    files: tuple[Path, ...],
    output: Path,
    manifest: Path | None,
    settings: Path | None,
    chosen: dict[str, str],
    jobs: int | None,
) -> None:
    """Reconstruct many raw files alike. Run it again to go on after an interruption, or with more scans."""
    from phasecycle.study.batch import run_batch
    from phasecycle.study.ledger import SHEET, status_in
    from phasecycle.study.manifest import study_of
    from phasecycle.study.rows import FAILED

    study = study_of(files, manifest, output)
    log.addFilter(_is_of_the_study)
    with _progress(len(study.members)) as progress:
        scans = run_batch(study, output, common.settings_from(settings, chosen), jobs, progress)
    tally = ", ".join(f"{count} {status}" for status, count in Counter(scan.status for scan in scans).items())
    click.echo(f"{tally}. See {output / SHEET} and {status_in(output)}", err=True)
    if failed := [scan.scan for scan in scans if scan.status == FAILED]:
        raise RunError(
            f"{len(failed)} of {len(scans)} scans failed: {', '.join(failed)}; mend them, and run this again."
        )


def _is_of_the_study(line: logging.LogRecord) -> bool:
    """The lines of the scans' threads would not say which scan they are of."""
    return line.levelno >= logging.ERROR or line.thread == threading.main_thread().ident


@contextmanager
def _progress(count: int) -> Iterator["Progress"]:
    """A line for each scan, and on a terminal a bar below them."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("scans", total=count)

        def show(scan: "ScanStatus", was_finished: bool) -> None:
            bar.advance(task)
            said = (
                scan.status
                + (" (finished before)" if was_finished else "")
                + (f": {scan.message}" if scan.message else "")
            )
            print(f"[{bar.tasks[0].completed:.0f}/{count}] {scan.scan}: {said}", file=sys.stderr, flush=True)

        yield show


@click.command()
@images_argument
@click.option("-o", "--output", metavar="FILE.csv", type=common.PATH, required=True, help="The table to write.")
@click.option("--masks", type=common.PATH, help="A NIfTI label image, or a folder with <scan>.nii.gz for each scan.")
@click.option("--regions", type=common.PATH, help="Discs and outlines as JSON or CSV, or a folder with <scan>.json.")
@click.option("--iron", metavar="NAME", help="Give liver iron from R2*, by hernando2023 or wood2005.")
@click.option("--nominal", metavar="FILE.csv", type=common.PATH, help="A phantom's region and nominal_percent.")
@click.option(
    "--formula",
    metavar="NAME=A/B",
    multiple=True,
    callback=common.distinct_pairs,
    help="A sum or a ratio of regions' flows.",
)
@click.option("--frame-ms", type=float, help="The time between cardiac frames, instead of the scans' own.")
def measure(images: tuple[Path, ...], output: Path, formula: dict[str, str], **given: Any) -> None:
    """Write a table of fat fraction, R2* or flow in regions. IMAGES are files from recon, or a batch's folder."""
    from phasecycle.study.api import measured_table

    table = measured_table(images, output, formulas=formula, **given)
    click.echo(f"Wrote {len(table.rows)} rows to {output}", err=True)
    if table.unmeasured:
        raise RunError(f"Nothing could be measured in {', '.join(table.unmeasured)}; the table's notes say why.")


@click.command()
@images_argument
def methods(images: tuple[Path, ...]) -> None:
    """Print a paragraph for a paper's methods, with citations. IMAGES are files from recon, or a batch's folder."""
    from phasecycle.study import api

    click.echo(api.methods(images))
