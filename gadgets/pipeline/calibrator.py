"""Hold slices and volumes back until there are calibration data for them."""

from collections import defaultdict, deque

from gadgets.intake.arrival.buffer import Buffer, Key
from gadgets.intake.arrival.selected import Assembled
from gadgets.intake.cartesian.references import assemble_reference, pool_centres
from gadgets.intake.protocol.declared import DeclaredProtocol
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import NO_CALIBRATION, has_calibration, has_full_centre
from recon.errors import CalibrationError
from recon.findings import collect_findings, warn

POOLED_REPETITIONS = 8  # enough to fill the centre at up to eightfold interleaving


class Calibrator:
    def __init__(self, buffer: Buffer, protocol: DeclaredProtocol, insists: bool) -> None:
        """Unless it `insists`, those without calibration data go on at the end, for a user who has coil maps."""
        self.buffer = buffer
        self.protocol = protocol
        self.insists = insists
        self._waiting: dict[int, dict[Key, Assembled]] = defaultdict(dict)  # by slice
        self._centres: dict[int, deque[CartesianKSpace]] = defaultdict(lambda: deque(maxlen=POOLED_REPETITIONS))

    def add(self, part: Assembled, is_frame_of_run: bool) -> list[Assembled]:
        """Those of its slice that can now go on. The frames of a real-time run calibrate each other."""
        if part.centre is None or (is_frame_of_run and not self.buffer.separate_reference):
            return [part]
        self._waiting[part.key.slice][part.key] = part
        self._centres[part.key.slice].append(part.centre)
        found = self._release(part.key.slice)
        if (
            self.insists
            and len(self._waiting[part.key.slice]) > POOLED_REPETITIONS
            and not self.buffer.separate_reference
        ):
            raise CalibrationError(NO_CALIBRATION)
        return found

    def finish(self) -> list[Assembled]:
        """A reference may come last."""
        found = [part for number in self._waiting for part in self._release(number)]
        left = [] if self.insists else [part for waiting in self._waiting.values() for part in waiting.values()]
        return found + left

    @property
    def is_waiting(self) -> bool:
        return any(self._waiting.values())

    def _release(self, number: int) -> list[Assembled]:
        waiting = self._waiting[number]
        calibrated = [part for part in map(self._with_reference, waiting.values()) if part]
        for part in calibrated:
            del waiting[part.key]
        return calibrated

    def _with_reference(self, part: Assembled) -> Assembled | None:
        """From a reference scan, its own centre or its neighbours', whichever first has a calibration region."""
        with collect_findings(part.findings):
            if scan := self.buffer.references.get(part.key.slice):
                reference = assemble_reference(scan.lines, self.protocol, part)
                if has_full_centre(reference):
                    return part.measured_with(reference=reference)
            if part.centre and has_calibration(part.centre):
                return part
            pooled = pool_centres(self._centres[part.key.slice])
            if not has_full_centre(pooled) or pooled.coils != part.kspace.coils:
                return None
            warn(
                "borrowed_calibration",
                "This repetition has no calibration region of its own, so its coil maps come from its neighbours",
            )
            return part.measured_with(reference=pooled)
