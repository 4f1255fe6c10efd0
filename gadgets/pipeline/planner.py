"""Turn a stream of readouts into jobs, as soon as each has all it needs."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gadgets.applications import installed
from gadgets.applications.base import Scan
from gadgets.intake.arrival.buffer import Buffer, Key, Unit
from gadgets.intake.arrival.completeness import INCOMPLETE, what_is_missing
from gadgets.intake.arrival.gating import gated_frames
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.arrival.selection import holds_separate_reference, may_be_survey
from gadgets.intake.assembly import Assembled, Assembler
from gadgets.intake.protocol.unsupported import check_not_echo_planar
from gadgets.intake.references import assemble_reference, centre_of, pool_centres
from gadgets.intake.shots.grid import BLURRING_TURNS
from gadgets.mrd.header import Header
from gadgets.mrd.limits import check_memory
from gadgets.mrd.readouts import Readout, Run
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.labels import Origin
from gadgets.pipeline.plans import candidates, make_plan
from gadgets.settings import Settings
from recon.backends.choice import gpu_expected
from recon.backends.memory import machine_memory
from recon.coils.calibration import Measurement
from recon.encodings.kspace import KSpace
from recon.encodings.region import NO_CALIBRATION, has_calibration
from recon.encodings.shots import Shots
from recon.errors import CalibrationError, InputError, collect_warnings, warn

POOLED_REPETITIONS = 8  # enough to fill the centre at up to eightfold interleaving
GPU_BATCH_SLICES = 8  # more would hold up the first image for little gain
GPU_BATCH_VOXELS = 1 << 19  # about as many as fill a card's threads


@dataclass
class Ready:
    key: Key
    part: Assembled
    warnings: list[str]
    noise: np.ndarray | None
    reference: KSpace | None = None


class _Kind(NamedTuple):
    """What slices must share to be solved as one stack."""

    repetition: int
    shape: tuple[int, ...]
    coils: int
    encodes: tuple[tuple[int, int], ...]
    orientation: tuple[float, ...]

    @classmethod
    def of(cls, ready: Ready) -> "_Kind":
        part = ready.part
        orientation = tuple(part.pose.axes.round(2).ravel().tolist())
        return cls(ready.key.repetition, part.kspace.shape, part.kspace.coils, tuple(part.encodes), orientation)


@dataclass(frozen=True)
class Planned:
    job: Job
    origins: list[Origin]
    warnings: list[str]


class Planner:
    def __init__(self, header: Header, settings: Settings, noise: NoiseScan | None = None) -> None:
        self.header, self.settings = header, settings
        self.memory_limit = settings.memory_limit_gib * 2**30 if settings.memory_limit_gib else 0.8 * machine_memory()
        self._assembler: Assembler | None = None
        self._header_warnings: list[str] = []
        mode = header.text("encoding/parallelImaging/calibrationMode").lower()
        separate = (
            mode in ("separate", "external")
            if settings.reference_lines == "auto"
            else settings.reference_lines == "separate"
        )
        self.buffer = Buffer(header, separate, noise)
        self._uncalibrated: dict[int, list[Ready]] = defaultdict(list)
        self._centres: dict[int, deque[KSpace]] = defaultdict(lambda: deque(maxlen=POOLED_REPETITIONS))
        self._stacks: dict[_Kind, dict[int, Ready]] = defaultdict(dict)
        self.incomplete = ""  # why, once the stream has ended too soon
        self._sent: set[Key] = set()
        self._imaged = False

    @property
    def assembler(self) -> Assembler:
        """Made at the first imaging readout: the header of a noise-only measurement need not describe an image."""
        if self._assembler is None:
            with collect_warnings() as self._header_warnings:
                self._assembler = Assembler(self.header, self.settings, self.memory_limit)
        return self._assembler

    def plan(self, readouts: Iterable[Readout | Run]) -> Iterator[Planned]:
        for readout in readouts:
            unit = self.buffer.add_run(readout) if isinstance(readout, Run) else self.buffer.add(readout)
            check_memory(self.buffer.nbytes, self.memory_limit)
            if self._assembler is None and self.buffer.units:
                _ = self.assembler  # refuse a bad header now, not after the whole scan
            if unit and not self.settings.wait_for_end and not may_be_survey(unit.lines.heads(), self.header):
                yield from self._take(unit, final=False)
                self.buffer.retire_before(unit.key)
        gated = bool(self.buffer.units and gated_frames(self.header, self.settings))
        if missing := what_is_missing(self.buffer, self.header, gated):
            self.incomplete = f"{INCOMPLETE}, as if aborted: {missing}, and no flag marks its end"
        try:
            yield from self._finish()
        except InputError as error:
            if not self.incomplete:
                raise
            raise InputError(f"No image can be made, since {self.incomplete}. {error}") from error

    def _finish(self) -> Iterator[Planned]:
        for unit in self._without_surveys(self.buffer.remaining()):
            yield from self._take(unit, final=True)
        for number in list(self._uncalibrated):  # a reference may come last
            yield from self._calibrate(number)
        for stack in self._stacks.values():
            yield from self._jobs(list(stack.values()))
        if any(self._uncalibrated.values()):
            raise CalibrationError(NO_CALIBRATION)

    def _without_surveys(self, units: list[Unit]) -> list[Unit]:
        """A survey may have slice counters of its own. What looks like one is the scan only if there is no other."""
        imaging = [unit for unit in units if unit.taken or not may_be_survey(unit.lines.heads(), self.header)]
        if len(imaging) == len(units) or not (imaging or self._imaged):
            return units
        self._header_warnings.append("Slices that hold only a coil survey or body-coil lines were left out.")
        return imaging

    def _take(self, unit: Unit, final: bool) -> Iterator[Planned]:
        with collect_warnings() as warnings:
            if self.settings.reference_lines == "auto" and holds_separate_reference(unit.lines):
                warn("The calibration lines differ from the imaging lines that they repeat, so they are kept apart.")
                self.buffer.take_out_reference(unit)
            unit.taken = unit.lines.count
            check_not_echo_planar(unit.lines.heads(), self.buffer.has_phase_corrections, self.header)
            part, noise = self.assembler.assemble(unit.lines, release=final), self.buffer.noise
            if noise is None and self.header.noise_id:
                warn(
                    "The header depends on an earlier noise measurement that is not at hand, so the noise is estimated "
                    "from the data; send that measurement first, or give it with --noise."
                )
            dwell_us = float(part.head["sample_time_us"])
            covariance = noise.covariance(part.kspace.coils, dwell_us, self.header) if noise else None
            if unit.key in self._sent:
                warn(
                    "More readouts came after this slice's end flag; "
                    "this image replaces the incomplete one sent before."
                )
            if part.fat_turns > BLURRING_TURNS:
                warn(
                    f"Fat gains {part.fat_turns:.1f} turns on water along a readout, which blurs it, as off-resonance "
                    "blurs any tissue; neither is corrected, so shorten the readout or suppress the fat."
                )
        ready = Ready(unit.key, part, warnings, None if covariance is None else covariance / part.averages)
        self._imaged = True
        if isinstance(part.kspace, Shots):  # they calibrate themselves
            yield from self._stack(ready)
            return
        waiting = self._uncalibrated[unit.key.slice]
        waiting[:] = [*(other for other in waiting if other.key != unit.key), ready]
        self._centres[unit.key.slice].append(centre_of(part.kspace))
        yield from self._calibrate(unit.key.slice)

    def _calibrate(self, number: int) -> Iterator[Planned]:
        """Hand on those units of a slice for which calibration data can now be found."""
        waiting, self._uncalibrated[number] = self._uncalibrated[number], []
        for ready in waiting:
            with collect_warnings() as warnings:
                found = self._find_reference(ready, number)
            ready.warnings += warnings
            if found:
                yield from self._stack(ready)
            else:
                self._uncalibrated[number].append(ready)
        if len(self._uncalibrated[number]) > POOLED_REPETITIONS and not self.buffer.separate_reference:
            raise CalibrationError(NO_CALIBRATION)

    def _find_reference(self, ready: Ready, number: int) -> bool:
        assert isinstance(ready.part.kspace, KSpace)
        if scan := self.buffer.references.get(number):
            ready.reference = assemble_reference(self.assembler, scan.lines, ready.part)
            if has_calibration(ready.reference):
                return True
        ready.reference = None
        if has_calibration(ready.part.kspace):
            return True
        ready.reference = pool_centres(self._centres[number])
        if found := has_calibration(ready.reference) and ready.reference.coils == ready.part.kspace.coils:
            warn("This repetition has no calibration region of its own, so its coil maps come from its neighbours.")
        return found

    def _stack(self, ready: Ready) -> Iterator[Planned]:
        """Add a slice or volume to those that can be solved with it, and hand them on once there are enough."""
        kind, slices = _Kind.of(ready), self.header.count("slice")
        stack = self._stacks[kind]
        stack[ready.key.slice] = ready
        sent = sum(key.repetition == kind.repetition for key in self._sent)
        all_have_come = slices > 1 and len(stack) + sent >= slices
        if all_have_come or len(stack) >= self._stack_size(ready.part):
            yield from self._jobs(list(self._stacks.pop(kind).values()))

    def _stack_size(self, part: Assembled) -> float:
        """2D slices wait for each other if the application wants that, or to fill a GPU."""
        if part.space.matrix[1] > 1 or self.settings.solver == "reference":
            return 1
        slices, device = self.header.count("slice"), self.settings.device
        if installed()[candidates(self._scan([part]))[0]].slices_together:
            return slices if self.header.limit("slice") else math.inf
        if device.startswith("cuda") or (device == "auto" and gpu_expected() and _has_card()):
            return min(slices, GPU_BATCH_SLICES, GPU_BATCH_VOXELS // math.prod(part.kspace.shape))
        return 1

    def _scan(self, parts: list[Assembled]) -> Scan:
        x, z, y = parts[0].space.voxel_mm
        spacing = float(np.median(np.diff([part.pose.height for part in parts]))) if len(parts) > 1 else z
        return Scan(self.header, self.settings, parts, (x, max(spacing, z), y))

    def _jobs(self, stack: list[Ready]) -> Iterator[Planned]:
        stack.sort(key=lambda ready: ready.part.pose.height)
        parts = [ready.part for ready in stack]
        with collect_warnings() as warnings:
            plan = make_plan(self._scan(parts))
        warnings = [*self._header_warnings, *(text for ready in stack for text in ready.warnings), *warnings]
        self._sent.update(ready.key for ready in stack)
        measurements = [Measurement(ready.part.kspace, ready.reference, ready.noise) for ready in stack]
        yield Planned(Job(plan, measurements), [Origin.of(part) for part in parts], warnings)


def _has_card() -> bool:
    from recon.backends.cuda.backend import count_devices

    return count_devices() > 0
