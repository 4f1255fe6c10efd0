"""The one pipeline behind the file command, the gadgets and the server: readouts in, images out.

The `Planner` makes jobs of the readouts, `Solving` runs them, and the `Labeller` makes images of their results.
"""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import replace

import numpy as np

from gadgets.intake.arrival.selected import Assembled, Origin
from gadgets.intake.protocol.space import Pose
from gadgets.mrd.images import FAILED_SCAN, Image
from gadgets.mrd.readouts import HEAD, Kind, Readout
from gadgets.mrd.upright import READ_DOWNWARDS, on_the_inputs_grid
from gadgets.pipeline.checksums import Received
from gadgets.pipeline.failures import noting
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.labels import Labeller
from gadgets.pipeline.mirror import mirror_maps
from gadgets.pipeline.numbering import Position
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.remarks import Remarks
from gadgets.pipeline.shading import even_out
from gadgets.pipeline.solving import Solving
from gadgets.pipeline.windows import windows_of
from recon.adoption import adopted_in
from recon.errors import InputError
from recon.findings import collect_findings, log
from recon.result import Result
from recon.spelling import exact_text


class Pipeline:
    """For one scan."""

    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self.caller = planner.caller
        self.solved_slices = 0  # or volumes
        self._solving = Solving(planner.settings, self.caller.cluster)
        self._remarks = Remarks(planner)
        self._labeller: Labeller | None = None

    def images(self, readouts: Iterable[Readout]) -> Generator[Image, None, None]:
        """Float32 images, in the order in which their slices were completed. A failure follows what had finished."""
        readouts = self._solving.until_stopped(readouts)
        yield from self._images(self.planner.plan(readouts) if self.caller.record else self._with_checksums(readouts))
        if auxiliary := self.planner.buffer.kinds[Kind.AUXILIARY]:
            log.info("Left out %d navigator, feedback, correction or dummy readouts.", auxiliary)

    def images_of_kspace(self, parts: Iterable[Assembled]) -> list[Image]:
        """As `images`, of slices or volumes that the planner has assembled already."""
        return list(self._images(self.planner.jobs(parts)))

    def _with_checksums(self, readouts: Iterable[Readout]) -> Iterator[Job]:
        received = Received()
        for job in self.planner.plan(map(received.add, readouts)):
            yield replace(job, received=replace(received.so_far(), chosen=self.planner.settings.chosen))

    def _images(self, jobs: Iterable[Job]) -> Iterator[Image]:
        """Results wait until their images' numbers are known, but not beyond a failure."""
        waiting: list[tuple[Job, Result]] = []
        with closing(self._solving.results(jobs)) as outcomes:
            try:
                for job, result in self._successes(outcomes):
                    waiting.append((job, result))
                    if self._labeller or not self.caller.in_order or self._all_positions(job.origins):
                        yield from self._labelled(waiting)
            except Exception:
                yield from self._labelled(waiting)
                raise
        yield from self._labelled(waiting)
        self._remarks.finish()

    def _successes(self, outcomes: Iterable[tuple[Job, Future[Result]]]) -> Iterator[tuple[Job, Result]]:
        """A slice that fails costs no other, unless none has worked yet. The first failure is raised at the end."""
        failures: list[Exception] = []
        with noting(failures):
            for job, outcome in outcomes:
                if self.solved_slices and isinstance(failure := outcome.exception(), InputError):
                    failures.append(failure)
                    continue
                result = outcome.result()
                self.solved_slices += job.acquired
                self.caller.on_solved(self.solved_slices)
                yield replace(job, findings=[FAILED_SCAN] if failures else []), result  # the result has its others
        if failures:
            raise failures[0]

    def _labelled(self, waiting: list[tuple[Job, Result]]) -> Iterator[Image]:
        """Empties the list, so that each result is freed once it has been used."""
        if waiting and not self._labeller:
            origins = [one for job, _ in waiting for origin in job.origins for _, one in origin.as_acquired]
            known = [Position.of(one.head, one.pose) for one in origins] if self.caller.in_order else []
            self._labeller = Labeller(self.planner.protocol.recon, origins, self._all_positions(origins) or known)
        while waiting and self._labeller:
            job, result = waiting.pop(0)
            record = self.caller.record() if self.caller.record else job.received
            assert record
            job = replace(job, plan=replace(job.plan, method=result.method))
            if job.plan.settings.shading_correction:
                even_out(result, job, self.planner)
            adopted = {name: exact_text(value) for name, value in adopted_in(result.findings).items()}
            if "precession" in adopted and self.planner.protocol.sign_sets_place:
                mirror_maps(result, is_volume=len(job.origins) == 1)
            record = replace(record, settings=job.plan.resolved_settings(result.device), adopted=adopted)
            attributes = self._remarks.attributes(job, result) | {"PhaseCycleProvenance": [str(record)]}
            windows = windows_of(result.solved, job.plan.application.roles)
            is_transposed = self.planner.header.parameter(READ_DOWNWARDS)
            for z, origin in enumerate(job.origins):
                planes = slice(z, z + 1) if len(job.origins) > 1 else slice(None)
                for frames, acquired in origin.as_acquired:
                    volumes = {
                        role: _frames_of(volume, frames)[..., planes, :] for role, volume in result.solved.items()
                    }
                    misfits = result.misfits[:, frames, z]
                    images = self._labeller.images(volumes, misfits, acquired, job.plan, attributes, windows)
                    yield from map(on_the_inputs_grid, images) if is_transposed else images

    def _all_positions(self, known: list[Origin]) -> list[Position]:
        """Where the slices or volumes lie, once each that the header declares has sent a readout. Until then none."""
        header = self.planner.header
        heads = [np.frombuffer(head, HEAD)[0] for head in self.planner.buffer.first_heads.copy().values()]
        if len(heads) < header.count("slice") or (self.caller.in_order and not header.limit("slice")):
            return []
        with collect_findings():  # each slice gives its own when it is assembled
            positions = [Position.of(head, Pose.of(head, known[0].space.fov_mm[1])) for head in heads]
        positions += [Position.of(one.head, one.pose) for one in known]
        return list({position.counter: position for position in positions}.values())


def _frames_of(volume: np.ndarray, frames: slice) -> np.ndarray:
    """Of (encode, frame, x, z, y). A map that has one frame holds for all."""
    return volume[:, frames] if volume.shape[1] > 1 else volume
