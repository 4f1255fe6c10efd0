"""Turn a stream of readouts into jobs, as soon as each has all it needs."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from functools import cached_property

from gadgets.intake.arrival.buffer import Buffer, SliceReadouts
from gadgets.intake.arrival.completeness import INCOMPLETE, what_is_missing
from gadgets.intake.arrival.gating import gated_frames
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.arrival.selected import Assembled, Selected
from gadgets.intake.arrival.selection import holds_separate_reference, may_be_survey
from gadgets.intake.arrival.store import Lines
from gadgets.intake.arrival.survey import CoilSurvey
from gadgets.intake.cartesian.assembly import IMAGE_BYTES_PER_VOXEL, assemble_cartesian
from gadgets.intake.cartesian.oversampling import prepare
from gadgets.intake.noncartesian.assembly import assemble_noncartesian
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.protocol.unsupported import check_not_echo_planar
from gadgets.mrd.header import Header
from gadgets.mrd.images import FAILED_SCAN
from gadgets.mrd.limits import check_memory
from gadgets.mrd.readouts import Kind, Readout
from gadgets.pipeline.calibrator import Calibrator
from gadgets.pipeline.caller import Caller
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.plans import make_any_plan, make_plan
from gadgets.pipeline.real_time import RealTimeRuns, is_frame_of_run
from gadgets.pipeline.stacker import Stacker
from gadgets.settings import Settings, parse_settings
from recon.adoption import BetterReading
from recon.backends.threads import CORES, helper_threads
from recon.encodings.cartesian.region import NO_CALIBRATION
from recon.errors import CalibrationError, InputError
from recon.findings import Finding, collect_findings, warn
from recon.generics import Item
from recon.spelling import exact_text

ADOPTABLE = {"alternating_signs", "readout_polarity", "time_stamp_ms"}
KEPT_SHARE = 1 / 4  # of the memory
PREPARED_SHARE = 1 / 3  # of the memory; beyond it, there may be no room for readouts in two forms


class Planner:
    def __init__(
        self,
        header: Header,
        settings: Settings,
        noise: NoiseScan | None = None,
        caller: Caller | None = None,
        needs_calibration: bool = True,
    ) -> None:
        self.header = header
        self.settings = settings
        self.caller = caller or Caller()
        self.memory_limit = settings.memory_limit
        declared_apart = header.text("encoding/parallelImaging/calibrationMode").lower() in ("separate", "external")
        self.buffer = Buffer(
            header,
            {"auto": declared_apart, "separate": True}.get(settings.reference_lines, False),
            noise,
            settings.trajectory_of(header) == "cartesian",
        )
        self.survey = CoilSurvey()
        self.incomplete = ""  # why, once the stream has ended too soon
        self._findings: list[Finding] = []  # of the whole scan
        self._failure: InputError | None = None  # the first, which is raised once all else is done
        self._is_cut = self._has_assembled = False
        self._stacker = Stacker(header, settings)
        self._needs_calibration = needs_calibration

    def again(self, settings: Settings, caller: Caller) -> "Planner":
        """One that knows what this one has read, to make `jobs` of its `slices` under other settings."""
        planner = copy(self)
        planner.settings = settings
        planner.caller = caller
        planner._stacker = Stacker(self.header, settings)
        return planner

    @cached_property
    def protocol(self) -> DeclaredProtocol:
        """Read at the first imaging readout: the header of a noise-only measurement need not describe an image."""
        with collect_findings(self._findings):
            first_head = next(iter(self.buffer.first_heads.values()))
            return DeclaredProtocol(self.header, self.settings, first_head, self.caller.only_describes)

    @cached_property
    def _calibrator(self) -> Calibrator:
        return Calibrator(self.buffer, self.protocol, self._needs_calibration)

    def plan(self, readouts: Iterable[Readout]) -> Iterator[Job]:
        try:
            yield from self.jobs(self._until_failure(self.slices(readouts)))  # those that wait for others still go on
            if self._failure:
                raise self._failure
            if self.buffer.slices and self._calibrator.is_waiting:
                raise CalibrationError(NO_CALIBRATION)
        except InputError as error:
            if not self.incomplete or self._stacker.sent:
                raise
            raise error.as_kind(InputError, f"No image can be made, since {self.incomplete}. ") from error

    def slices(self, readouts: Iterable[Readout]) -> Iterator[Assembled]:
        """Each slice or volume as k-space, once it is whole and has calibration data. A failure comes last."""
        with ThreadPoolExecutor(CORES, "phasecycle-prepare") as preparer:
            for readout in self._until_failure(readouts):
                if self.settings.shading_correction:
                    self.survey.add(readout)
                arrived = self.buffer.add(readout)
                self._check_memory()
                if self.buffer.current:  # a bad header is refused now, not after the scan
                    self._prepare(self.buffer.current.lines, self.protocol, preparer)
                if arrived and not self.settings.wait_for_end and not may_be_survey(arrived.lines.heads(), self.header):
                    yield from self._calibrated(arrived, final=False)
                    self.buffer.retire_before(arrived.key)
            if self.buffer.slices:
                yield from self._last_slices()
        if self._failure:
            raise self._failure
        if not self.buffer.keys and not (self.caller.takes_noise_alone and set(self.buffer.kinds) <= {Kind.NOISE}):
            found = ", ".join(f"{count} {kind.value}" for kind, count in self.buffer.kinds.items()) or "none at all"
            raise InputError(
                f"The scan holds no imaging readouts ({found}); check that the right measurement was converted."
            )

    def _until_failure(self, source: Iterable[Item]) -> Iterator[Item]:
        try:
            yield from source
        except InputError as error:
            self._failure = self._failure or error
            self._is_cut = True

    def _last_slices(self) -> Iterator[Assembled]:
        """Of a stream that was cut, only those that are whole: nobody may be waiting for the others."""
        is_gated = bool(gated_frames(self.header, self.settings))
        if not self._is_cut and (missing := what_is_missing(self.buffer, self.header, is_gated)):
            self.incomplete = f"{INCOMPLETE}, as if aborted: {missing}, and no flag marks its end"
        remaining = [
            arrived for arrived in self.buffer.remaining() if not self._is_cut or self.buffer.looks_complete(arrived)
        ]
        for arrived in self._without_surveys(remaining):
            yield from self._calibrated(arrived, final=True)
        yield from self._calibrator.finish()

    def _calibrated(self, arrived: SliceReadouts, final: bool) -> list[Assembled]:
        """A slice that fails costs no other, unless the fault is likely to be the whole scan's."""
        try:
            part = self._best_reading(arrived, final)
        except InputError as error:
            if not (self._has_assembled or error.code == "damaged_readout"):
                raise
            self._failure = self._failure or error
            return []
        self._has_assembled = True
        return self._calibrator.add(part, is_frame_of_run(part, self.header, self.settings))

    def _best_reading(self, arrived: SliceReadouts, final: bool) -> Assembled:
        """The scan's first slice decides for all how it is read."""
        while True:
            try:
                return self._assemble(arrived, final)
            except BetterReading as better:
                self._findings.append(better.finding)
                adopted = {name: exact_text(value) for name, value in better.finding.settings.items()}
                self.settings = self.protocol.settings = parse_settings(self.settings.given, adopted)

    def _check_memory(self) -> None:
        """Finished slices are kept, in case more of them comes, only while there is plenty of room."""
        if self.buffer.nbytes > KEPT_SHARE * self.memory_limit and self.buffer.has_finished_slices:
            self.buffer.retire_finished()
        arrived = self.buffer.current
        images = len(arrived.images) * self._least_image_bytes if arrived and self.protocol.is_cartesian else 0
        check_memory(self.buffer.nbytes + self._stacker.nbytes + images, self.memory_limit)

    @cached_property
    def _least_image_bytes(self) -> float:
        """So that a scan which cannot fit is refused at its first readouts."""
        encoded = self.protocol.encoded
        share = min(self.protocol.recon.fov_mm[0] / encoded.fov_mm[0], 1)
        return IMAGE_BYTES_PER_VOXEL * share * math.prod(encoded.matrix)

    def jobs(self, slices: Iterable[Assembled]) -> Iterator[Job]:
        yield from map(self._job, self._stacker.add(RealTimeRuns(self.header, self.settings).joined(slices)))
        yield from map(self._job, self._stacker.finish())

    def _prepare(self, lines: Lines, protocol: DeclaredProtocol, preparer: Executor) -> None:
        while lines.filled:
            chunk = lines.filled.pop()
            if self.buffer.nbytes < PREPARED_SHARE * self.memory_limit:
                prepare(chunk, lines.heads_of(chunk), protocol, preparer)

    def _without_surveys(self, slices: list[SliceReadouts]) -> list[SliceReadouts]:
        """A survey may have slice counters of its own. What looks like one is the scan only if there is no other."""
        imaging = [
            arrived for arrived in slices if arrived.taken or not may_be_survey(arrived.lines.heads(), self.header)
        ]
        if len(imaging) == len(slices) or not (
            imaging or any(arrived.taken for arrived in self.buffer.slices.values())
        ):
            return slices
        self._findings.append(
            Finding(
                "assumption",
                "coil_survey_left_out",
                "Slices that hold only a coil survey or body-coil lines were left out",
            )
        )
        return imaging

    def _assemble(self, arrived: SliceReadouts, final: bool) -> Assembled:
        with collect_findings() as findings, helper_threads():
            if self.settings.reference_lines == "auto" and holds_separate_reference(arrived.lines):
                warn(
                    "separate_reference",
                    "The calibration lines differ from the imaging lines that they repeat, so they are kept apart",
                )
                self.buffer.take_out_reference(arrived)
            arrived.taken = arrived.lines.count
            check_not_echo_planar(
                arrived.lines.heads(), self.buffer.has_phase_corrections, self.header, self.protocol.trajectory
            )
            assemble = assemble_cartesian if self.protocol.is_cartesian else assemble_noncartesian
            assumed = () if self._has_assembled else ADOPTABLE - set(self.settings.given)
            part = assemble(Selected(arrived.lines, self.protocol, release=final, assumed=assumed))
            noise = self.buffer.noise
            if noise is None and self.header.noise_id:
                warn(
                    "missing_noise_scan",
                    "The header depends on an earlier noise measurement that is not at hand, so the noise is estimated "
                    "from the data",
                    "send that measurement first, or give it with --noise",
                )
            dwell_us = float(part.head["sample_time_us"])
            covariance = noise.covariance(part.kspace.coils, dwell_us, self.header) if noise else None
            if arrived.key in self._stacker.sent:
                warn(
                    "image_replaced",
                    "More readouts came after this slice's end flag; this image replaces the one sent before",
                )
        part.findings.extend(findings)
        return part if covariance is None else part.measured_with(noise_covariance=covariance / part.averages)

    @property
    def aborted(self) -> list[Finding]:
        """The doubt of a stream that ended too soon or has failed, or none."""
        if self.incomplete:
            return [Finding("doubt", "incomplete_scan", self.incomplete)]
        return [FAILED_SCAN] if self._failure else []

    def findings_of(self, slices: Iterable[Assembled]) -> list[Finding]:
        """What was found in reading these, and of the whole scan."""
        return list(dict.fromkeys([*self._findings, *(one for part in slices for one in part.findings)]))

    def _job(self, stack: list[Assembled]) -> Job:
        with collect_findings(self.findings_of(stack)) as findings:
            plan = (make_any_plan if self.caller.forgives_settings else make_plan)(self.header, self.settings, stack)
        dimensions = 3 if stack[0].space.matrix[1] > 1 else 2
        plan = replace(plan, method=plan.method.with_priors(self.caller.priors, dimensions))
        return Job(plan, [part.measurement for part in stack], [part.without_samples() for part in stack], findings)
