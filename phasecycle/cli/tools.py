"""Commands for trying, learning and checking."""

import logging
import sys
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from phasecycle.cli import common
from phasecycle.export.paths import check_outputs, not_ours
from recon.errors import InputError
from recon.findings import log


def _numbers(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    try:
        numbers = tuple(map(float, text.split(","))) if text else ()
    except ValueError:
        raise click.BadParameter("give numbers with commas between them") from None
    if len(numbers) > 32 or not all(abs(number) < 1e4 for number in numbers):
        raise click.BadParameter("give at most 32 numbers, each below 10000")
    return numbers or None


@click.command()
@click.argument("case", default="partial_fourier")
@common.output_option
@click.option("--matrix", type=click.IntRange(16, 2048), nargs=2, metavar="X Y", help="Pixels along read and phase.")
@click.option("--partitions", type=click.IntRange(1, 1024), help="More than 1 makes a 3D scan.")
@click.option("--slices", type=click.IntRange(1, 1024))
@click.option("--coils", type=click.IntRange(1, 256))
@click.option("--echoes", type=click.IntRange(1, 32))
@click.option("--frames", type=click.IntRange(1, 256))
@click.option("--acceleration", type=click.FloatRange(1, 32))
@click.option(
    "--fraction", type=click.FloatRange(0.55, 1), help="The share of phase-encode lines that partial Fourier keeps."
)
@click.option("--oversampling", type=click.IntRange(1, 4), help="Along the readout.")
@click.option("--noise", type=click.FloatRange(0, 10), help="Relative to bright tissue.")
@click.option(
    "--surface-coils/--ring-coils", default=True, show_default=True, help="Loops that shade, or a ring that does not."
)
@click.option("--arms/--no-arms", default=True, show_default=True, help="Arms that the readout's ends cut through.")
@click.option("--liver-r2star", type=click.FloatRange(0, 5000), help="In 1/s; some hundreds mean iron overload.")
@click.option("--liver-fat-percent", type=click.FloatRange(0, 100), help="The liver's fat fraction; by default 15.")
@click.option("--te-ms", callback=_numbers, help="Instead of --echoes. Times from 0 down are shifts from a spin echo.")
@click.option("--temperature-c", type=click.FloatRange(0, 50), help="Moves the water peak, as in a phantom.")
@click.option("--bipolar", is_flag=True, help="Read every second echo's lines backwards.")
@click.option("--first-echo-phase", type=click.FloatRange(-3.2, 3.2), help="An error from eddy currents, in radians.")
@click.option("--train-phases", callback=_numbers, help="The error of each interleaved echo train, such as 0,0.1,0.2.")
@click.option(
    "--trajectory",
    type=click.Choice(["cartesian", "radial", "spiral", "radial_3d"]),
    help="With partitions, radial and spiral make a stack.",
)
@click.option(
    "--shots", type=click.IntRange(1, 65535), help="Spokes or arms for each image, instead of --acceleration."
)
@click.option("--gradient-delay", type=click.FloatRange(-8, 8), help="Of spokes, in samples.")
@click.option("--dwell-us", type=click.FloatRange(0.01, 100), help="Lets fat and the field evolve during a readout.")
@click.option("--breathing-mm", type=click.FloatRange(0, 50), help="Moves the body between spokes, 0.1 s apart.")
@click.option("--low-venc-cm-s", type=click.IntRange(1, 149), help="Adds sets of this VENC to those of 150.")
@click.option("--rejected-breaths", type=click.IntRange(1), help="Beats that a navigator has measured again.")
@click.option("--premature-beats", type=click.IntRange(1), help="Each is followed by a pause.")
@click.option("--seed", type=click.IntRange(0))
def simulate(
    case: str, output: Path, matrix: tuple[int, int] | None, partitions: int | None, echoes: int | None, **changes: Any
) -> None:
    """Write a simulated raw file, with its ground truth in the HDF5 group `truth`.

    CASE is the name of one of phasecycle's applications, or flow_4d.
    """
    from gadgets.mrd.files import write_raw
    from gadgets.mrd.limits import check_memory
    from phasecycle.simulate.scans import CASES
    from phasecycle.simulate.segmented import SegmentedCine
    from phasecycle.simulate.subject import echo_train
    from recon.backends.limits import machine_memory

    if case not in CASES:
        raise click.BadParameter(f"use one of {', '.join(CASES)}", param_hint="CASE")
    check_outputs([], [output])
    if output.exists() and output.stat().st_size and not _is_simulated(output):
        raise not_ours(output)
    scan = CASES[case]
    nx, ny = matrix or scan.shape[:0:-1]
    changes |= {
        "shape": (partitions or scan.shape[0], ny, nx),
    }
    changes["te_ms"] = changes["te_ms"] or (echoes and echo_train(echoes))
    changes = {name: value for name, value in changes.items() if value is not None}
    if changes.keys() & {"rejected_breaths", "premature_beats"}:
        if scan.application != "flow" or changes.get("trajectory", "cartesian") != "cartesian" or "slices" in changes:
            raise click.UsageError("Heartbeats are simulated for Cartesian flow, in one slice or volume.")
        scan = replace(SegmentedCine(**asdict(scan)), acceleration=2)
    scan = replace(scan, **changes)
    if scan.trajectory == "radial_3d" and scan.shape[0] < 8:
        raise click.BadParameter("radial_3d needs --partitions 8 or more", param_hint="--trajectory")
    if scan.bipolar and scan.trajectory != "cartesian":
        raise click.BadParameter("it needs --trajectory cartesian", param_hint="--bipolar")
    if scan.breathing_mm and scan.trajectory != "radial":
        raise click.BadParameter("it needs --trajectory radial", param_hint="--breathing-mm")
    check_memory(nx * ny * scan.shape[0] * (16 * scan.coils + 24 * scan.frames + 100), machine_memory())
    write_raw(
        output, scan.header(), scan.readouts(), {f"truth/{role}": values for role, values in scan.truth().items()}
    )
    click.echo(f"Wrote {output}", err=True)


@click.command()
@click.option(
    "-o", "--output", type=common.PATH, default="phasecycle-demo.png", show_default=True, help="The picture to write."
)
def demo(output: Path) -> None:
    """Simulate and reconstruct each application, and draw what phase cycling buys.

    The flow scan's report goes beside the picture, as an .html file.
    """
    from phasecycle.simulate.demo import run_demo

    report = output.with_suffix(".html")
    check_outputs([], [output, report])
    log.setLevel(logging.ERROR)
    click.echo("The first run compiles the kernels, which takes a while.", err=True)
    run_demo(output, report, click.echo)
    click.echo(f"Wrote {output} and {report}", err=True)


@click.command()
def settings() -> None:
    """List the settings, as a Markdown table."""
    from gadgets.settings import TABLE
    from recon.spelling import describe, show

    click.echo("| Setting | Takes | Default | Meaning |\n|---|---|---|---|")
    for name, entry in TABLE.items():
        click.echo(f"| `{name}` | {describe(entry)} | {show(entry.default)} | {entry.metadata.get('help', '')} |")


@click.command()
def doctor() -> None:
    """Report versions, devices and Gadgetron, and check each GPU against the CPU."""
    from phasecycle.doctor import examine

    healthy = True
    for name, text, passed in examine():
        click.echo(f"{name:<16}{text}")
        healthy &= passed
    if not healthy:
        sys.exit(1)


def _is_simulated(path: Path) -> bool:
    from phasecycle.export.image_files import read_header

    with suppress(InputError):
        return read_header(path).text("subjectInformation/patientID") == "simulated"
    return False
