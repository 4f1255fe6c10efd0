"""Options and output handling that several commands share."""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from gadgets.outputs.dicom.pacs import Pacs
    from phasecycle.export.destinations import Destinations

PATH = click.Path(path_type=Path)


def pairs(context: click.Context, parameter: click.Parameter, words: tuple[str, ...]) -> dict[str, str]:
    if any("=" not in word for word in words):
        raise click.BadParameter("write name=value")
    return dict(word.split("=", 1) for word in words)


def distinct_pairs(context: click.Context, parameter: click.Parameter, words: tuple[str, ...]) -> dict[str, str]:
    if len(named := pairs(context, parameter, words)) < len(set(words)):
        raise click.BadParameter("two have the same name; rename one")
    return named


source_argument = click.argument("source", metavar="IN", type=PATH)
output_option = click.option("-o", "--output", metavar="OUT", type=PATH, required=True, help="The MRD file to write.")
group_option = click.option(
    "--group", help="The HDF5 group, the number of a .dat file's measurement, or DICOM series: 7,8."
)
sequence_option = click.option("--sequence", metavar="FILE.seq", type=PATH, help="By default, that of IN's name.")
trajectory_option = click.option("--trajectory", metavar="FILE", type=PATH, help="That of a .cfl or .npy file's shots.")
png_option = click.option("--png", type=PATH, metavar="FILE", help="Also draw the middle slice of each kind of image.")
vtk_option = click.option("--vtk", type=PATH, metavar="DIR", help="Also write a flow scan's velocities for ParaView.")
set_option = click.option(
    "--set", "chosen", metavar="NAME=VALUE", multiple=True, callback=pairs, help="See `phasecycle settings`."
)
settings_option = click.option(
    "--settings", metavar="FILE", type=PATH, help="Lines of name = value; --set overrides them."
)
dicom_option = click.option("--dicom", metavar="DIR", type=PATH, help="Also write DICOM, in a new folder there.")
report_option = click.option("--report", metavar="FILE.html", type=PATH, help="Also write a page to measure in.")
nifti_option = click.option("--nifti", metavar="DIR", type=PATH, help="Also write a NIfTI file for each role.")


def on_ending_signals(handler: Callable[[int, Any], None]) -> None:
    """SIGTERM, and a closed terminal's SIGHUP, unless `nohup` has it ignored."""
    signal.signal(signal.SIGTERM, handler)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, handler)


def settings_from(file: Path | None, chosen: dict[str, str]) -> dict[str, str]:
    from phasecycle.study.settings_file import read_settings

    return (read_settings(file) if file else {}) | chosen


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


def destinations(
    *inputs: Path | None, pacs: str | None, ae_title: str, pacs_retries: int, **paths: Any
) -> "Destinations":
    """From a command's options, and checked."""
    from phasecycle.export.destinations import Destinations

    places = Destinations(**paths, pacs=pacs_of(paths["dicom"], pacs, ae_title, pacs_retries), origins=inputs)
    places.check(*inputs)
    return places
