"""A magnitude and a phase of each echo or set. Any scan can have these."""

from collections.abc import Mapping
from typing import Any, ClassVar

from gadgets.applications.base import Application, Scan
from gadgets.mrd.roles import MAGNITUDE, PHASE, Role
from recon.applications.partial_fourier import reconstruct_partial_fourier


class PartialFourier(Application):
    roles: ClassVar[Mapping[str, Role]] = {"magnitude": MAGNITUDE, "phase": PHASE}
    reconstruct: Any = staticmethod(reconstruct_partial_fourier)

    def applies(self, scan: Scan) -> bool:
        return True


APPLICATION = PartialFourier()
