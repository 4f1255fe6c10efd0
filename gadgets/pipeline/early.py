"""Calibrate a volume's coils while its outer lines still arrive.

Nothing says when the central lines are all in, so this guesses. The guess is used only if the whole volume proves to
have the same centre, and the images are then the same to the last bit.
"""

from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gadgets import BUILT_IN
from gadgets.intake.arrival.buffer import Buffer, Key, Unit
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.arrival.selected import Selected
from gadgets.intake.arrival.store import Lines
from gadgets.intake.cartesian.assembly import assemble_cartesian
from gadgets.intake.cartesian.references import assemble_reference
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.mrd.readouts import Kind, Readout, kind_of, route_of
from gadgets.pipeline.calibrator import Ready, noise_covariance
from gadgets.pipeline.plans import make_plan
from gadgets.pipeline.stacker import takes_gpu
from gadgets.settings import Settings
from recon.backends.threads import claim_core
from recon.coils.calibration import EarlyCalibration, Measurement, calibrate_early
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import WIDEST
from recon.findings import collect_findings

# Of the readouts so far. Once they have kept away from the centre for so long, they have probably left it for good.
# As a share, it also keeps the wrong guesses few.
AWAY_SHARE = 0.1
MEMORY_SHARE = 1 / 4  # of the limit, for the readouts. With a guess at work they take nearly three times their size


class _Guess(NamedTuple):
    grid: tuple[int, int, int]
    centre: CartesianKSpace | None
    reference: CartesianKSpace | None
    calibration: EarlyCalibration


@dataclass
class _Progress:
    """In readouts of one volume."""

    latest_central: int = 0
    guessed_from: int = 0
    guess: Future[_Guess | None] | None = None

    @property
    def is_due(self) -> bool:
        """There are new central lines, and no guess is at work."""
        return self.guessed_from < self.latest_central and (not self.guess or self.guess.done())


class EarlyCalibrator:
    def __init__(self, buffer: Buffer, protocol: DeclaredProtocol, settings: Settings, threads: Executor) -> None:
        self.buffer, self.protocol, self.settings, self._threads = buffer, protocol, settings, threads
        limits = (protocol.header.limit(f"kspace_encoding_step_{axis}") for axis in (1, 2))
        self._centre = [limit.centre for limit in limits if limit and limit.centre]
        self._is_volume = protocol.is_cartesian and len(self._centre) == 2
        self._most_bytes = MEMORY_SHARE * settings.memory_limit
        self._progress: dict[Key, _Progress] = {}

    def follow(self, readout: Readout) -> None:
        """After the buffer has taken it. Without a noise scan, the noise must come from the outer lines first."""
        route, unit, noise = route_of(readout.head), self.buffer.current, self.buffer.noise
        if not (self._is_volume and unit and noise) or kind_of(route) is Kind.AUXILIARY:
            return
        progress, count = self._progress.setdefault(unit.key, _Progress()), unit.lines.count
        if max(abs(route.line - self._centre[0]), abs(route.partition - self._centre[1])) <= WIDEST:
            progress.latest_central = count
        elif progress.latest_central < (1 - AWAY_SHARE) * count and progress.is_due and self._has_room:
            progress.guessed_from, progress.guess = count, self._start(unit, noise)

    @property
    def _has_room(self) -> bool:
        return self.buffer.nbytes < self._most_bytes

    def _start(self, unit: Unit, noise: NoiseScan) -> Future[_Guess | None]:
        reference = self.buffer.references.get(unit.key.slice)
        reference_lines = reference.lines.so_far() if reference else None
        return self._threads.submit(self._guess, unit.lines.so_far(), reference_lines, noise)

    def _guess(self, lines: Lines, reference_lines: Lines | None, noise: NoiseScan) -> _Guess | None:
        if takes_gpu(self.settings.options_of(BUILT_IN[-1])):  # it calibrates by itself, and rounds otherwise
            return None
        header = self.protocol.header
        with claim_core(), collect_findings():  # the whole volume will give its own
            part = assemble_cartesian(Selected(lines, self.protocol, release=True))
            reference = assemble_reference(reference_lines, self.protocol, part) if reference_lines else None
            measurement = Measurement(part.kspace, reference, noise_covariance(part, noise, header))
            options = make_plan(header, self.settings, [part]).method.options
            return _Guess(part.kspace.grid, part.centre, reference, calibrate_early(measurement, options))

    def calibration_of(self, ready: Ready) -> EarlyCalibration | None:
        """None unless the guess was right. Part of a scan may fail where the whole does not, so that is no error."""
        progress = self._progress.pop(ready.key, _Progress())
        if not progress.guess or progress.guessed_from < progress.latest_central:
            return None
        if progress.guess.exception() or not (guess := progress.guess.result()):
            return None
        is_right = _same(guess.centre, ready.part.centre) and _same(guess.reference, ready.reference)
        return guess.calibration if is_right and guess.grid == ready.part.kspace.grid else None


def _same(one: CartesianKSpace | None, other: CartesianKSpace | None) -> bool:
    if one is None or other is None:
        return one is other
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in ("shape", "lines", "valid", "data"))
