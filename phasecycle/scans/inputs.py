"""Run a scan from a raw file or an array."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from gadgets import BUILT_IN
from gadgets.applications import installed
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.files import Source
from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.pipes import is_pipe
from gadgets.mrd.provenance import Provenance
from gadgets.mrd.readouts import Readout
from gadgets.pipeline.caller import Caller
from gadgets.pipeline.checksums import sha256_of
from gadgets.pipeline.cluster import Cluster
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import Settings, parse_settings
from gadgets.version import VERSION
from phasecycle.export.destinations import Destinations
from phasecycle.readers.sources import FileHints, files_of, open_raw, read_noise, sequence_beside, sibling_noise
from recon.errors import InputError
from recon.priors import Prior

PLACING_SETTINGS = "encoded_matrix", "center_line", "radial_angles"
Progress = Callable[[str, int, int | None], None]  # is told a stage, how much of it is done, and of how much if known


@dataclass(frozen=True)
class Input:
    """A scan, and what the user said of it."""

    source: Path | np.ndarray
    chosen: dict[str, str] = field(default_factory=dict)
    group: str | None = None
    trajectory: Path | np.ndarray | None = None
    noise: Path | None = None
    sequence: Path | None = None
    _states: dict[str, list[tuple[int, int, int]]] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def settings(self) -> Settings:
        return parse_settings(self.chosen)

    def settings_for(self, raw: Source) -> Settings:
        """On top of those that the form of the file implies."""
        return parse_settings(raw.settings, self.chosen) if raw.settings else self.settings

    @property
    def _sequence(self) -> Path | None:
        """One that lies beside the data yields to a user who has placed the readouts by hand."""
        is_placed = any(name in PLACING_SETTINGS for name in self.settings.given)
        return self.sequence or (None if is_placed else sequence_beside(self.source))

    @cached_property
    def paths(self) -> list[Path]:
        """Those that no output may replace."""
        given = [path for path in (self.source, self.trajectory, self.noise, self._sequence) if isinstance(path, Path)]
        return [file for path in given for file in files_of(path)]

    def check_is_file(self) -> None:
        if is_pipe(self.source):
            raise InputError("This reads its input twice, which a pipe does not allow; save the stream as a file.")

    def _check_unchanged(self) -> None:
        """Since the first call. The files are read twice, and the checksum must be of the bytes that are used."""
        states = (path.stat() for path in self.paths if path.is_file())
        now = [(state.st_ino, state.st_size, state.st_mtime_ns) for state in states]
        if self._states.setdefault("first", now) != now:
            raise InputError("The input changed while it was read; wait until it is copied, and run this again.")

    def provenance(self) -> Provenance:
        """The record as far as it is known before the reconstruction. It reads every file once."""
        self.check_is_file()
        self._check_unchanged()
        sums: dict[str, str] = {}
        inputs = {"input": self.source, "trajectory": self.trajectory, "noise": self.noise, "sequence": self._sequence}
        for name, given in inputs.items():
            parts: Sequence[Any] = files_of(given) if isinstance(given, Path) else [] if given is None else [given]
            parts = [parts] if isinstance(given, Path) and given.is_dir() else parts
            sums |= dict(zip((name, f"{name}_hdr"), map(sha256_of, parts), strict=False))
        self._check_unchanged()
        return Provenance(VERSION, sums, group=self.group or "", chosen=self.settings.chosen)

    def _record(self, known: Provenance | None, is_edited: bool) -> Provenance:
        return replace(known or self.provenance(), is_edited=is_edited)

    def open(self) -> Source:
        self._check_unchanged()
        settings = self.settings
        axes = [installed()[name].array_axes(settings.seen_by(name), name == settings.application) for name in BUILT_IN]
        hints = FileHints(settings, max(axes, key=len), self.trajectory, self._sequence, settings.given)
        return open_raw(self.source, self.group, hints)

    def noise_of(self, raw: Source) -> NoiseScan | None:
        if self.noise:
            return read_noise(self.noise, raw.header)
        return sibling_noise(self.source, raw) if isinstance(self.source, Path) else None

    @contextmanager
    def images(
        self,
        progress: Progress = lambda *_: None,
        priors: Mapping[str, Prior] | None = None,
        record: Provenance | None = None,
        cluster: Cluster | None = None,
    ) -> Iterator[tuple[Header, Iterator[Image]]]:
        """`record` is its `provenance`, if the caller has that already."""
        with self.open() as raw, ThreadPoolExecutor(1, "phasecycle-checksum") as beside:
            slices = raw.header.count("slice") * raw.header.count("repetition")
            is_file = not is_pipe(self.source)  # else images leave at once, and the samples are summed as they come
            recorded = partial(self._record, record, is_edited=bool(priors))
            caller = Caller(
                in_order=is_file,
                record=beside.submit(recorded).result if is_file else None,
                priors=priors or {},
                cluster=cluster,
                on_solved=lambda count: progress("reconstructing", count, slices),
            )
            planner = Planner(raw.header, self.settings_for(raw), self.noise_of(raw), caller)

            def readouts() -> Iterator[Readout]:
                for number, readout in enumerate(raw, 1):
                    yield readout
                    progress("reading", number, raw.count)
                self._check_unchanged()

            with closing(Pipeline(planner).images(readouts())) as images:
                yield raw.header, images


def run_file(scan: Input, places: Destinations, progress: Progress) -> None:
    if places.vtk and scan.settings.series:
        raise InputError("--vtk needs all of a flow scan's series; leave series= out.")
    with scan.images(progress) as (header, images):
        places.save(header, images)
