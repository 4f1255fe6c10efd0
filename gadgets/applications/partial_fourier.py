"""A magnitude and a phase of each echo or set. Any scan can have these."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from gadgets.applications.base import Application, Scan
from gadgets.mrd.roles import MAGNITUDE, PHASE, Role
from recon.applications.partial_fourier import reconstruct_partial_fourier
from recon.backends import Array, Backend
from recon.coils.calibration import Measurement


class PartialFourier(Application):
    roles: ClassVar[Mapping[str, Role]] = {"magnitude": MAGNITUDE, "phase": PHASE}

    def applies(self, scan: Scan) -> bool:
        return True

    def reconstruct(
        self, measurements: Sequence[Measurement], options: Any, backend: Backend, **arguments: Any
    ) -> Mapping[str, Array | None]:
        return vars(reconstruct_partial_fourier(measurements, options, backend))


APPLICATION = PartialFourier()
