"""Commands for live connections."""

import shutil
import signal
from pathlib import Path
from typing import Any

import click

from gadgets.online.listener import listen
from phasecycle.cli import common
from phasecycle.cli.log import as_server_log
from phasecycle.export.paths import check_outputs
from recon.errors import InputError
from recon.findings import log

port_option = click.option("--port", type=click.IntRange(0, 65535), default=9002, show_default=True)


@click.command()
@click.option(
    "--host", default="127.0.0.1", show_default=True, help="The address to listen on. There is no authentication."
)
@port_option
@common.set_option
@click.option("--spool", type=common.PATH, metavar="DIR", help="Keep each raw stream there, for `recon`.")
@click.option(
    "--max-clients", type=click.IntRange(1), default=8, show_default=True, help="Further clients are turned away."
)
@click.option(
    "--idle", type=click.FloatRange(0.05), default=600.0, show_default=True, help="Seconds of silence that end a scan."
)
@click.option("--warm/--no-warm", default=True, help="Load all kernels while the first readouts arrive (the default).")
@common.dicom_option
@common.pacs_options
def serve(host: str, port: int, chosen: dict[str, str], spool: Path | None, dicom: Path | None, **more: Any) -> None:
    """Run a warm MRD server for scanners, clients and Gadgetron's <connect>."""
    listener = listen(host, port)

    from gadgets.online.request import Site
    from gadgets.online.server import Server
    from gadgets.settings import parse_settings
    from phasecycle.doctor import warming

    max_clients, idle, warm = map(more.pop, ("max_clients", "idle", "warm"))
    settings = parse_settings(chosen)
    site = Site(chosen, spool, dicom, common.pacs_of(dicom, **more))
    check_outputs([], [], [spool, dicom])
    server = Server(site, listener, max_clients, idle)
    with warming(settings.options_of(settings.applications[-1]).wanted_device, warm):
        as_server_log()
        signal.signal(signal.SIGINT, lambda *_: server.stop())
        common.on_ending_signals(lambda *_: server.stop())
        log.info("Listening on %s port %d", host, listener.getsockname()[1])
        server.run()


@click.command()
@common.source_argument
@common.output_option
@click.option("--host", default="127.0.0.1", show_default=True)
@port_option
@click.option(
    "--chain",
    metavar="NAME",
    default="auto",
    show_default=True,
    help="An application, a chain on the server, or a local file.",
)
@common.set_option
@click.option("--paced", is_flag=True, help="Send at the scanner's pace.")
@click.option(
    "--timeout",
    type=click.FloatRange(0.05),
    default=3600.0,
    show_default=True,
    help="Seconds to wait after the last readout.",
)
@common.group_option
@common.trajectory_option
@common.sequence_option
@common.report_option
@common.nifti_option
@common.dicom_option
@common.pacs_options
def send(source: Path, host: str, port: int, chain: str, chosen: dict[str, str], paced: bool, **more: Any) -> None:
    """Replay a raw file to `phasecycle serve` or to Gadgetron."""
    from gadgets.mrd.header import for_label
    from phasecycle.scans import client
    from phasecycle.scans.inputs import Input

    timeout = more.pop("timeout")
    given = {name: more.pop(name) for name in ("group", "trajectory", "sequence")}
    scan = Input(source, client.for_reading(chosen), **given)
    places = common.destinations(*scan.paths, **more, keeps_output=False)
    with scan.open() as raw:
        start = client.opening(chain, {**raw.settings, **chosen}, raw.header.document)
        repetition_ms = for_label(lambda: raw.header.positive("sequenceParameters/TR"))
        readouts = client.paced(raw, repetition_ms or 5) if paced else raw
        replies = client.exchange((host, port), start, readouts, timeout)
        client.save_replies(replies, raw.header, places)


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path))
@common.pacs_options
def store(folder: Path, **pacs_options: Any) -> None:
    """Send the DICOM files under DIR to a PACS."""
    pacs = common.pacs_of(folder, **pacs_options)
    files = sorted(folder.rglob("[!.]*.dcm"))
    if pacs is None or not files:
        raise click.UsageError("Give --pacs, and a folder with .dcm files.")
    pacs.store(files)


@click.command()
@click.option(
    "--install", "folder", type=common.PATH, metavar="DIR", help="Copy them there: Gadgetron's share/gadgetron/config."
)
@click.option("--force", is_flag=True, help="Replace chains that differ from the shipped ones.")
def chains(folder: Path | None, force: bool) -> None:
    """List the Gadgetron chains, or install them."""
    from gadgets.mrd.atomic import atomic_path
    from gadgets.online.chains import shipped_chains

    shipped = shipped_chains()
    if folder:
        check_outputs([], [], [folder])
        copies = [name for name in shipped if (folder / name).is_file()]
        edited = [name for name in copies if (folder / name).read_bytes() != shipped[name].read_bytes()]
        if edited and not force:
            raise InputError(
                f"{', '.join(edited)} in that folder differ from the shipped chains; rename them, or pass --force."
            )
        for name, path in shipped.items():
            with atomic_path(folder / name) as scratch:
                shutil.copyfile(path, scratch)
    click.echo("\n".join(shipped))


@click.command()
@click.argument("image", metavar="IMAGE.tar", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("-o", "--output", "folder", metavar="DIR", type=common.PATH, required=True, help="Where the files go.")
@click.option("--fire", is_flag=True, help="Write FIRE's ext3 root and its companion files instead.")
@click.option(
    "--fire-host", default="127.0.0.1", show_default=True, help="Where that server listens, and FIRE connects."
)
@click.option(
    "--memory-gib", type=click.IntRange(1, 1024), default=8, show_default=True, help="What Open Recon must provide."
)
def package(image: Path, folder: Path, fire: bool, fire_host: str, memory_gib: int) -> None:
    """Turn a saved server image into a Siemens Open Recon package."""
    from phasecycle.packaging.packages import make_package

    check_outputs([], [], [folder])
    for path in make_package(image, folder, fire, 1024 * memory_gib, fire_host):
        click.echo(f"Wrote {path}", err=True)
