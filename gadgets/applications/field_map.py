"""B0 and R2* maps from gradient echoes in which fat can be ignored."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Scan
from gadgets.mrd.roles import FIELD_MAP, MAGNITUDE, PHASE, R2STAR, Role
from recon.methods.field_map.method import FieldMap, plan_water_echoes
from recon.methods.water_fat.spectrum import is_in_phase
from recon.models.echoes import EchoOptions


class FieldMapApplication(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        "phase": PHASE,
        "field_map": FIELD_MAP,
        "r2star": R2STAR,
    }
    options = EchoOptions
    slices_together = True  # so that they are unwrapped alike
    method_type = FieldMap

    def applies(self, scan: Scan) -> bool:
        """Only where fat is in phase at every echo. Elsewhere it would pass for field and decay."""
        te_ms = scan.listed_te_ms if scan.echoes > 1 else []
        return bool(te_ms and scan.field_t and is_in_phase(np.array(te_ms), scan.field_t, scan.settings))

    def method_for(self, scan: Scan) -> FieldMap:
        protocol = scan.echo_protocol(lambda times: plan_water_echoes(times.tolist(), scan.options))
        return FieldMap(replace(scan.options, precession=scan.precession), protocol)

    def array_axes(self, settings: Any, is_named: bool) -> tuple[str, ...]:
        return FieldMap.kspace_axes if is_named or len(settings.te_ms or ()) > 1 else ()


APPLICATION = FieldMapApplication()
