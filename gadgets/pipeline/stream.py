"""The one pipeline behind the file command, the gadgets and the server: readouts in, images out."""

import logging
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.arrival.selected import Origin
from gadgets.intake.protocol.space import Pose
from gadgets.mrd.header import Header
from gadgets.mrd.images import FAILED_SCAN, Image, Meta, finding_attributes
from gadgets.mrd.provenance import Provenance
from gadgets.mrd.readouts import HEAD, Kind, Readout, Run
from gadgets.pipeline.budget import memory_for
from gadgets.pipeline.calibrator import Ready
from gadgets.pipeline.checksums import Received
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.labels import Labeller
from gadgets.pipeline.numbering import Slab
from gadgets.pipeline.planner import Planned, Planner
from gadgets.pipeline.plans import Plan
from gadgets.pipeline.windows import windows_of
from gadgets.settings import Settings, chosen_among
from recon.backends.blas import serial_blas
from recon.backends.threads import CORES, seat
from recon.errors import InputError
from recon.findings import Finding, collect_findings, name_runs, report
from recon.result import Result

log = logging.getLogger("phasecycle")
SOLVES_SHARE = 0.6  # of the memory limit, for several at once; the rest holds readouts, and jobs that wait
Planning = Callable[[Iterable[Any]], Iterator[Planned]]


class Room:
    """Holds a thread back while too many of its bytes wait for another, lest a fast source fill the memory."""

    def __init__(self, most_bytes: float) -> None:
        self.free, self.closed, self._changed = most_bytes, False, threading.Condition()

    def take(self, size: int) -> None:
        with self._changed:
            self.free -= size
            self._changed.notify()

    def wait(self) -> bool:
        """False once nobody takes any more."""
        with self._changed:
            self._changed.wait_for(lambda: self.closed or self.free > 0)
        return not self.closed

    def close(self) -> None:
        self.closed = True
        self.take(0)


class _Finished(NamedTuple):
    outcome: Result
    plan: Plan
    origins: list[Origin]
    findings: list[Finding]
    received: Provenance


class Pipeline:
    """Reads on a thread of its own, so the scanner is not held up while slices reconstruct."""

    def __init__(
        self, header: Header, settings: Settings, noise: NoiseScan | None = None, in_order: bool = False
    ) -> None:
        """With `in_order`, images wait until every slice has shown where it lies, so their numbers have no gaps."""
        self.header, self.settings, self.in_order = header, settings, in_order
        self.planner = Planner(header, settings, noise)
        self.finished_units = 0
        self.on_units: Callable[[int], None] = lambda count: None
        self.on_warning: Callable[[str], None] = lambda text: None
        # For whoever reads them: findings with remedies that they can use, and a warning with any more help.
        self.for_reader: Callable[[list[Finding]], list[Finding]] = list
        self.with_help: Callable[[str], str] = str
        self.findings: list[Finding] = []  # of the request; every image carries them
        # Gives the record of a file or an array. Without it, the samples are summed as they come.
        self.provenance: Callable[[], Provenance] | None = None
        self._said: set[str] = set()
        self._said_aborted = False
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._labeller: Labeller | None = None
        self._room = Room(settings.memory_limit / 8)  # for jobs that wait

    @property
    def noise(self) -> NoiseScan | None:
        """The noise scan found in this stream."""
        return self.planner.buffer.own_noise

    @property
    def incomplete(self) -> str:
        """Why the scan seems to have been aborted, once its stream has ended."""
        return self.planner.incomplete

    def images(self, readouts: Iterable[Readout | Run], empty_ok: bool = False) -> Generator[Image, None, None]:
        """Float32 images, in the order in which their slices were completed. A failure follows what had finished.

        With `empty_ok`, a measurement of noise alone, or of nothing, is no error.
        """
        return self._stream(self.planner.plan, readouts, empty_ok)

    def images_of_units(self, planner: Planner, units: Iterable[Ready]) -> Generator[Image, None, None]:
        """As `images`, of slices or volumes that `planner` has assembled already."""
        self.planner = planner
        return self._stream(planner.jobs, units, empty_ok=False)

    def _stream(self, plan: Planning, source: Iterable[Any], empty_ok: bool) -> Generator[Image, None, None]:
        with serial_blas(), ExitStack() as stack:
            workers = ThreadPoolExecutor(CORES, "phasecycle-job")
            stack.callback(workers.shutdown, wait=False)  # a failure does not wait for solves that are no longer wanted
            submit: Callable[[Job], Any] = lambda job: workers.submit(self._run, job)  # noqa: E731
            if self.settings.scheduler:
                from gadgets.pipeline.cluster import Cluster

                submit = stack.enter_context(closing(Cluster(self.settings.scheduler, self._run))).submit
            reader = threading.Thread(
                target=self._read, args=(plan, source, submit), name="phasecycle-read", daemon=True
            )
            reader.start()
            stack.callback(self._stop, reader)
            yield from self._label()
        if not self._said_aborted:
            report(self.planner.aborted)
        kinds = self.planner.buffer.kinds
        if not self.finished_units and not (empty_ok and set(kinds) <= {Kind.NOISE}):
            found = ", ".join(f"{count} {kind.value}" for kind, count in kinds.items()) or "none at all"
            raise InputError(
                f"The scan holds no imaging readouts ({found}); check that the right measurement was converted."
            )
        if kinds[Kind.AUXILIARY]:
            log.info("Left out %d navigator, feedback, correction or dummy readouts.", kinds[Kind.AUXILIARY])

    def _run(self, job: Job) -> Result:
        with memory_for(job.plan.nbytes, SOLVES_SHARE * self.settings.memory_limit), seat():
            self._check_running()
            return job.run()

    def _check_running(self) -> None:
        if self._room.closed:
            raise InputError("The reconstruction was stopped.")

    def _read(self, plan: Planning, source: Iterable[Any], submit: Callable[[Job], Future[Result]]) -> None:
        received = Received()

        def until_stopped() -> Iterator[Any]:
            for item in source:
                if not self.provenance and isinstance(item, Readout):
                    received.add(item)
                yield item
                self._check_running()

        try:
            for planned in plan(until_stopped()):
                size = sum(part.kspace.data.nbytes for part in planned.job.measurements)
                if self._room.wait():
                    self._room.take(size)
                    known = planned.job.plan, planned.origins, planned.findings, received.so_far()
                    self._results.put((submit(planned.job), *known, size))
            self._results.put(None)
        except BaseException as error:
            self._results.put(error)

    def _finished(self) -> Iterator[_Finished]:
        """A slice that fails costs no other, unless none has worked yet."""
        failure: BaseException | None = None
        while isinstance(entry := self._results.get(), tuple):
            future, plan, origins, findings, received, size = entry
            try:
                outcome: Result = future.result()
            except InputError as error:
                if not self.finished_units:
                    raise
                failure = failure or error
                self.findings = [*self.findings, FAILED_SCAN]
                continue
            finally:
                self._room.take(-size)
            self.finished_units += len(origins)
            self.on_units(len(origins))
            yield _Finished(outcome, plan, origins, self.findings + findings + outcome.findings, received)
        if failure := failure or entry:
            raise failure

    def _label(self) -> Iterator[Image]:
        """Results wait for their numbers to be known, but not beyond a failure."""
        waiting: list[_Finished] = []
        try:
            for result in self._finished():
                waiting.append(result)
                if self._labeller or not self.in_order or self._all_slabs(waiting):
                    yield from self._images(waiting)
        except Exception:
            yield from self._images(waiting)
            raise
        yield from self._images(waiting)

    def _images(self, waiting: list[_Finished]) -> Iterator[Image]:
        """Frees each result once it has been used."""
        if waiting and not self._labeller:
            known = [origin for result in waiting for origin in result.origins]
            slabs = self._all_slabs(waiting) or [Slab.of(one.head, one.pose) for one in known if self.in_order]
            self._labeller = Labeller(self.planner.protocol.recon, known, slabs)
        while waiting and self._labeller:
            outcome, plan, origins, findings, received = waiting.pop(0)
            if plan.settings.series and not set(plan.settings.series) & set(outcome.solved):
                text = f"series names nothing that {plan.name} gave for this scan, so all is sent"
                findings = [*findings, Finding("assumption", "no_series_matches", text)]
            notes = self._report(plan, origins, findings, outcome.device)
            record = (
                self.provenance() if self.provenance else replace(received, chosen=chosen_among(plan.settings.given))
            )
            notes["PhaseCycleProvenance"] = [str(replace(record, settings=plan.resolved_settings(outcome.device)))]
            windows = windows_of(outcome.solved, plan.application.roles)
            for z, origin in enumerate(origins):
                planes = slice(z, z + 1) if len(origins) > 1 else slice(None)
                volumes = {role: volume[..., planes, :] for role, volume in outcome.solved.items()}
                yield from self._labeller.images(volumes, outcome.misfits[..., z], origin, plan, notes, windows)

    def _all_slabs(self, results: list[_Finished]) -> list[Slab]:
        """Where the slices or volumes lie, once each that the header declares has sent a readout."""
        heads = [np.frombuffer(head, HEAD)[0] for head in self.planner.buffer.first_heads.copy().values()]
        if len(heads) < self.header.count("slice") or (self.in_order and not self.header.limit("slice")):
            return []
        known = [origin for result in results for origin in result.origins]
        with collect_findings():  # each slice gives its own when it is assembled
            slabs = [Slab.of(head, Pose.of(head, known[0].space.fov_mm[1])) for head in heads]
        return list({slab.counter: slab for slab in [*slabs, *(Slab.of(one.head, one.pose) for one in known)]}.values())

    def _report(self, plan: Plan, origins: list[Origin], findings: list[Finding], device: str) -> Meta:
        """Log each thing once, and return it for the images."""
        aborted = self.planner.aborted
        self._said_aborted |= bool(aborted)
        # What the scan as a whole lacks says nothing against these slices.
        is_own = any(one.level == "doubt" and one is not FAILED_SCAN for one in findings)
        place, findings = self._place_of(origins) * is_own, self.for_reader(aborted + findings)
        notes = finding_attributes(replace(one, place=place) if one.level == "doubt" else one for one in findings)
        done, warnings = notes.get("PhaseCycleNotes", []), notes.get("PhaseCycleWarnings", [])
        warnings[:] = map(self.with_help, warnings)
        noise = "from the noise scan" if self.planner.buffer.noise else "estimated from the data"
        unused = ", ".join(
            name for name in plan.settings.given if name not in vars(plan.settings) | vars(plan.method.options)
        )
        facts = [f"{plan.name} on {device}", str(origins[0].space), plan.method.summary, *done, f"noise {noise}"]
        summary = "; ".join(filter(None, [*facts, unused and f"only other applications use {unused}"]))
        for level, text in [(logging.INFO, summary), *((logging.WARNING, text) for text in warnings)]:
            if text not in self._said:
                self._said.add(text)
                log.log(level, "%s", text)
                if level == logging.WARNING:
                    self.on_warning(text)
        return notes | {"PhaseCycleDevice": [device]} | ({"PhaseCycleIncomplete": ["1"]} if aborted else {})

    def _place_of(self, origins: list[Origin]) -> str:
        """A doubt names its slices and repetitions, where the scan has others."""
        counters = {name: [int(origin.head["idx"][name]) for origin in origins] for name in ("slice", "repetition")}
        named = {name: values for name, values in counters.items() if self.header.count(name) > 1 or any(values)}
        return ", ".join(f"{name} {name_runs(values)}" for name, values in named.items())

    def _stop(self, reader: threading.Thread) -> None:
        """Wait for the reader, so that the caller has the source to itself again, and drop unstarted jobs."""
        self._room.close()
        reader.join()
        while not self._results.empty():
            if isinstance(entry := self._results.get(), tuple):
                entry[0].cancel()
