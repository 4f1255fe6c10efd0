"""Run a scan from a raw file or an array."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from gadgets import BUILT_IN
from gadgets.applications import installed
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.settings import IntakeSettings
from gadgets.mrd.files import Source
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.provenance import Provenance
from gadgets.mrd.readouts import Readout, Run
from gadgets.pipeline.checksums import sha256_of
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import chosen_among, known_name, parse_settings
from gadgets.version import VERSION
from phasecycle.export.destinations import Destinations
from phasecycle.readers.sources import Reading, files_of, open_raw, read_noise, sequence_beside, sibling_noise
from recon.errors import InputError
from recon.priors import Prior

READING_SETTINGS = {entry.name for entry in fields(IntakeSettings)} | {"venc_cm_s"}
PLACING_SETTINGS = "encoded_matrix", "center_line", "radial_angles"
Watch = Callable[[Iterable[Readout | Run], int | None, Pipeline], AbstractContextManager[Iterable[Readout | Run]]]


@dataclass(frozen=True)
class Input:
    """A scan, and what the user said of it."""

    source: Path | np.ndarray
    chosen: dict[str, str] = field(default_factory=dict)
    group: str | None = None
    trajectory: Path | np.ndarray | None = None
    noise: Path | None = None
    sequence: Path | None = None

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Path) else ""

    @property
    def _sequence(self) -> Path | None:
        """One that lies beside the data yields to a user who has placed the readouts by hand."""
        is_placed = any(known_name(name) in PLACING_SETTINGS for name in self.chosen)
        return self.sequence or (None if is_placed else sequence_beside(self.source))

    @property
    def paths(self) -> list[Path]:
        """Those that no output may replace."""
        given = [path for path in (self.source, self.trajectory, self.noise, self._sequence) if isinstance(path, Path)]
        return [file for path in given for file in files_of(path)]

    def provenance(self) -> Provenance:
        """The record as far as it is known before the reconstruction. It reads every file once."""
        sums: dict[str, str] = {}
        inputs = {"input": self.source, "trajectory": self.trajectory, "noise": self.noise, "sequence": self._sequence}
        for name, given in inputs.items():
            parts: Sequence[Any] = files_of(given) if isinstance(given, Path) else [] if given is None else [given]
            parts = [parts] if isinstance(given, Path) and given.is_dir() else parts
            sums |= dict(zip((name, f"{name}_hdr"), map(sha256_of, parts), strict=False))
        return Provenance(VERSION, sums, group=self.group or "", chosen=chosen_among(self.chosen))

    def open(self) -> Source:
        own = {name: text for name, text in self.chosen.items() if known_name(name) in READING_SETTINGS}
        settings = parse_settings(own)  # a server may know others, and other applications
        named = next((text.lower() for name, text in self.chosen.items() if known_name(name) == "application"), "")
        built_in = {name: installed()[name] for name in BUILT_IN}
        axes = [one.array_axes(settings.seen_by(name), name == named) for name, one in built_in.items()]
        leading = max(axes, key=len)
        given = [known_name(name) or name for name in self.chosen]
        return open_raw(self.source, self.group, Reading(settings, leading, self.trajectory, self._sequence, given))

    def noise_of(self, raw: Source) -> NoiseScan | None:
        if self.noise:
            return read_noise(self.noise, raw.header)
        return sibling_noise(self.source, raw) if isinstance(self.source, Path) else None

    @contextmanager
    def images(
        self, watch: Watch | None = None, priors: Mapping[str, Prior] | None = None, record: Provenance | None = None
    ) -> Iterator[tuple[Header, Iterator[Image]]]:
        """`watch` may follow the readouts, of which it is told the number, as they go into the pipeline.

        `record` is its `provenance`, if the caller has that already.
        """
        with self.open() as raw, ThreadPoolExecutor(1, "phasecycle-checksum") as beside:
            pipeline = Pipeline(
                raw.header, parse_settings(raw.settings, self.chosen), self.noise_of(raw), in_order=True
            )
            pipeline.planner.priors = priors or {}
            pipeline.provenance = beside.submit(
                lambda: replace(record or self.provenance(), is_edited=bool(priors))
            ).result
            runs = raw.runs()
            watched = watch(runs, raw.count, pipeline) if watch else nullcontext(runs)
            with closing(runs), watched as readouts, closing(pipeline.images(readouts)) as images:
                yield raw.header, images


def run_file(scan: Input, places: Destinations, watch: Watch) -> None:
    if places.vtk and parse_settings(scan.chosen).series:
        raise InputError("--vtk needs all of a flow scan's series; leave series= out.")
    with scan.images(watch) as (header, images):
        replace(places, source=scan.name).save(header, images)
