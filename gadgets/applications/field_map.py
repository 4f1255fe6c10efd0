"""B0 and R2* maps from gradient echoes in which fat can be ignored."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Physics, Scan
from gadgets.intake.sequence import check_gradient_echoes
from gadgets.mrd.roles import FIELD_MAP, MAGNITUDE, PHASE, R2STAR, Role
from recon.applications.field_map import plan_water_echoes, reconstruct_field_map
from recon.applications.water_fat.spectrum import separates_fat
from recon.backends import Array, Backend
from recon.coils.calibration import Measurement
from recon.errors import ImplausibleError, ModelMismatchError
from recon.models.echoes import EchoOptions


class FieldMap(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        "phase": PHASE,
        "field_map": FIELD_MAP,
        "r2star": R2STAR,
    }
    options = EchoOptions
    slices_together = True  # so that they are unwrapped alike

    def applies(self, scan: Scan) -> bool:
        """Only where fat is in phase at every echo. Elsewhere it would pass for field and decay."""
        te_ms = np.array(scan.listed_te_ms) if scan.echoes > 1 else ()
        field_t = len(te_ms) and (scan.settings.field_strength_t or scan.header.field_t)
        return bool(field_t and not separates_fat(np.asarray(te_ms), field_t, scan.settings))

    def physics(self, scan: Scan) -> Physics:
        scan.require_several("contrast")
        if not scan.settings.te_ms:
            check_gradient_echoes(scan.parts[0], scan.header, scan.listed_te_ms)
        try:
            plan_water_echoes(scan.te_ms, scan.settings)
        except ImplausibleError as error:
            raise (error if scan.settings.te_ms else ModelMismatchError(str(error))) from None
        summary = f"TE {', '.join(f'{te:.4g}' for te in scan.te_ms)} ms, precession {scan.precession:+d}, no fat"
        arguments = {"te_ms": scan.te_ms, "reversed_echoes": scan.reversed_echoes}
        return Physics(arguments, summary, settings={"precession": scan.precession})

    def reconstruct(
        self, measurements: Sequence[Measurement], options: Any, backend: Backend, **arguments: Any
    ) -> Mapping[str, Array | None]:
        return vars(reconstruct_field_map(measurements, options, backend, **arguments))


APPLICATION = FieldMap()
