"""The benchmark command."""

import tempfile
from pathlib import Path

import click

from benchmarks import comparisons, launches, lesions, peers, release, scaling, server, studies
from benchmarks.measure import ROUNDS, Bench, describe_machine

SUITES = {
    "partial_fourier": comparisons.partial_fourier,
    "detail": comparisons.detail,
    "lesions": lesions.lesions,
    "command": comparisons.command,
    "water_fat": comparisons.water_fat,
    "water_fat_reference": comparisons.water_fat_reference,
    "flow": comparisons.flow,
    "sparse_water_fat": comparisons.sparse_water_fat,
    "sparse_flow": comparisons.sparse_flow,
    "radial": comparisons.radial,
    "stack_of_stars": comparisons.stack_of_stars,
    "release": release.release,
    "volumes": release.volumes,
    "online": release.online,
    "iteration": scaling.iteration,
    "cores": scaling.cores,
    "growth": scaling.growth,
    "launches": launches.launches,
    "gpu_traffic": launches.gpu_traffic,
    "server": server.server,
    "gadget": server.gadget,
    "endurance": server.endurance,
    "study": studies.study,
    "intervals": studies.intervals,
    "large_liver": release.large_liver,
    "large_stars": release.large_stars,
    "large_flow": release.large_flow,
    "large_sparse_flow": release.large_sparse_flow,
}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--device", default="cpu", show_default=True, help="Where phasecycle runs; the peers stay on the CPU.")
@click.option(
    "--acceptance",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder whose cases.py gives scans with known answers, to use instead of simulated ones.",
)
@click.option("--rounds", default=ROUNDS, show_default=True, type=click.IntRange(1), help="Of turns with the release.")
def main(suites: tuple[str, ...], device: str, acceptance: Path | None, rounds: int) -> None:
    """Print a Markdown table per suite. By default all run but the large ones, which need 20 GB of disk."""
    click.echo(f"{describe_machine()}; phasecycle on {device}; {peers.versions()}")
    for name in suites or [name for name in SUITES if not name.startswith("large")]:
        click.echo(f"\n## {name}\n")
        with tempfile.TemporaryDirectory() as folder:
            for number, row in enumerate(SUITES[name](Bench(Path(folder), device, acceptance, rounds))):
                if number == 0:
                    click.echo(f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
                cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row.values())
                click.echo(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
