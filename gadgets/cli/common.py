"""Options and output handling that several commands share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from gadgets.mrd.header import Header
    from gadgets.mrd.images import Image
    from gadgets.outputs.dicom.folder import DicomFolder
    from gadgets.outputs.dicom.pacs import Pacs

PATH = click.Path(path_type=Path)


def _pairs(context: click.Context, parameter: click.Parameter, words: tuple[str, ...]) -> dict[str, str]:
    if any("=" not in word for word in words):
        raise click.BadParameter("write name=value")
    return dict(word.split("=", 1) for word in words)


source_argument = click.argument("source", metavar="IN", type=PATH)
output_option = click.option(
    "-o", "--output", metavar="OUT", type=PATH, required=True, help="The ISMRMRD file to write."
)
group_option = click.option("--group", help="The HDF5 group to read, if there are several.")
set_option = click.option(
    "--set",
    "chosen",
    metavar="NAME=VALUE",
    multiple=True,
    callback=_pairs,
    help="A setting; `phasecycle settings` lists them.",
)
dicom_option = click.option(
    "--dicom", metavar="DIR", type=PATH, help="Also write DICOM files, in a new folder under DIR."
)
report_option = click.option(
    "--report", metavar="FILE.html", type=PATH, help="Also write a web page for viewing and measuring."
)
nifti_option = click.option("--nifti", metavar="DIR", type=PATH, help="Also write a NIfTI file for each role.")


def pacs_options(command: Callable[..., Any]) -> Callable[..., Any]:
    command = click.option(
        "--pacs-retries", type=click.IntRange(0, 10), default=3, show_default=True, help="Further attempts."
    )(command)
    command = click.option("--ae-title", default="PHASECYCLE", show_default=True, help="Our own AE title.")(command)
    return click.option("--pacs", metavar="TITLE@HOST:PORT", help="Send the DICOM files there by C-STORE.")(command)


def pacs_of(dicom: Path | None, pacs: str | None, ae_title: str, pacs_retries: int) -> "Pacs | None":
    if not pacs:
        return None
    if not dicom:
        raise click.UsageError("--pacs needs --dicom DIR, where images stay if they cannot be sent.")
    from gadgets.outputs.dicom.pacs import Pacs

    return Pacs.parse(pacs, ae_title, pacs_retries)


def check_outputs(
    inputs: Iterable[Path | None], files: Iterable[Path | None], folders: Iterable[Path | None] = ()
) -> None:
    """Refuse before the work is done what would fail, or destroy something, after it."""
    from recon.errors import InputError

    taken = [path for path in inputs if path]
    for path in filter(None, files):
        if any(
            path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other))
            for other in taken
        ):
            raise InputError(f"{str(path)!r} would overwrite the input or another output; choose another name.")
        if (path.exists() and not path.is_file()) or not path.parent.is_dir():
            raise InputError(f"Cannot write {str(path)!r}; name a file in a folder that exists.")
        taken.append(path)
    for folder in filter(None, folders):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {str(folder)!r} ({error.strerror}); choose another.") from None


def save_dicom(folder: "DicomFolder", header: "Header", images: Iterable["Image"]) -> None:
    from gadgets.outputs.dicom.datasets import DicomEncoder, file_bytes

    encoder = DicomEncoder(header)
    for image in images:
        folder.save(folder.name_of(image), file_bytes(encoder.dataset(image)))


def save_views(images: Path, header: "Header", report: Path | None, nifti: Path | None) -> None:
    """The report and the NIfTI files of an image file, as far as they are asked for."""
    from gadgets.mrd.files import read_images

    if report:
        from gadgets.outputs.report.page import write_report

        write_report(report, lambda: read_images(images))
        click.echo(f"Wrote {report}", err=True)
    if nifti:
        from gadgets.outputs.nifti import write_nifti

        click.echo(f"Wrote {len(write_nifti(nifti, header, read_images(images)))} NIfTI files to {nifti}", err=True)
