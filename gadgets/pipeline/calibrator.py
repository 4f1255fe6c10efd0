"""Hold slices and volumes back until there are calibration data for them."""

from collections import defaultdict, deque
from dataclasses import dataclass, replace

import numpy as np

from gadgets.intake.arrival.buffer import Buffer, Key
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.cartesian.references import assemble_reference, pool_centres
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.mrd.header import Header
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import NO_CALIBRATION, has_calibration
from recon.errors import CalibrationError
from recon.findings import Finding, collect_findings, warn

POOLED_REPETITIONS = 8  # enough to fill the centre at up to eightfold interleaving


@dataclass
class Ready:
    key: Key
    part: Assembled
    findings: list[Finding]
    noise: np.ndarray | None
    reference: CartesianKSpace | None = None
    coil_maps: np.ndarray | None = None  # the user's own


def noise_covariance(part: Assembled, noise: NoiseScan | None, header: Header) -> np.ndarray | None:
    """(coil, coil), of the samples in its k-space."""
    covariance = noise.covariance(part.kspace.coils, float(part.head["sample_time_us"]), header) if noise else None
    return None if covariance is None else covariance / part.averages


class Calibrator:
    def __init__(self, buffer: Buffer, protocol: DeclaredProtocol, insists: bool) -> None:
        """Unless it `insists`, those without calibration data go on at the end, for a user who has coil maps."""
        self.buffer, self.protocol, self.insists = buffer, protocol, insists
        self._waiting: dict[int, dict[Key, Ready]] = defaultdict(dict)  # by slice
        self._centres: dict[int, deque[CartesianKSpace]] = defaultdict(lambda: deque(maxlen=POOLED_REPETITIONS))

    def add(self, ready: Ready) -> list[Ready]:
        """Those of its slice that can now go on."""
        if ready.part.centre is None:
            return [ready]
        self._waiting[ready.key.slice][ready.key] = ready
        self._centres[ready.key.slice].append(ready.part.centre)
        found = self._release(ready.key.slice)
        if (
            self.insists
            and len(self._waiting[ready.key.slice]) > POOLED_REPETITIONS
            and not self.buffer.separate_reference
        ):
            raise CalibrationError(NO_CALIBRATION)
        return found

    def finish(self) -> list[Ready]:
        """A reference may come last."""
        found = [ready for number in self._waiting for ready in self._release(number)]
        left = [] if self.insists else [ready for waiting in self._waiting.values() for ready in waiting.values()]
        return found + [replace(ready, reference=None) for ready in left]

    @property
    def is_waiting(self) -> bool:
        return any(self._waiting.values())

    def _release(self, number: int) -> list[Ready]:
        waiting = self._waiting[number]
        return [waiting.pop(key) for key, ready in list(waiting.items()) if self._find_reference(ready)]

    def _find_reference(self, ready: Ready) -> bool:
        with collect_findings(ready.findings):
            if scan := self.buffer.references.get(ready.key.slice):
                ready.reference = assemble_reference(scan.lines, self.protocol, ready.part)
                if has_calibration(ready.reference):
                    return True
            ready.reference = None
            if ready.part.centre and has_calibration(ready.part.centre):
                return True
            ready.reference = pool_centres(self._centres[ready.key.slice])
            if found := has_calibration(ready.reference) and ready.reference.coils == ready.part.kspace.coils:
                warn(
                    "borrowed_calibration",
                    "This repetition has no calibration region of its own, so its coil maps come from its neighbours",
                )
            return found
