"""Run a scan from a raw file."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing
from pathlib import Path

from gadgets.intake.files.sources import open_raw, read_noise, sibling_noise
from gadgets.mrd.readouts import Readout, Run
from gadgets.pipeline.stream import Pipeline
from gadgets.runner.destinations import Destinations
from gadgets.settings import parse_settings
from recon.errors import InputError

Watch = Callable[[Iterable[Readout | Run], int | None, Pipeline], AbstractContextManager[Iterable[Readout | Run]]]


def run_file(
    source: Path, chosen: dict[str, str], places: Destinations, noise: Path | None, group: str | None, watch: Watch
) -> None:
    """`watch` may follow the readouts, of which it is told the number, as they go into the pipeline."""
    settings = parse_settings(chosen)
    if places.vtk and settings.series:
        raise InputError("--vtk needs all of a flow scan's series; leave series= out.")
    with open_raw(source, group) as raw:
        noise_scan = read_noise(noise, raw.header) if noise else sibling_noise(source, raw)
        pipeline = Pipeline(raw.header, settings, noise_scan, in_order=True)
        with watch(raw.runs(), raw.count, pipeline) as readouts, closing(pipeline.images(readouts)) as images:
            places.save(raw.header, images)
