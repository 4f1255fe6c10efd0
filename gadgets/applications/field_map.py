"""B0 and R2* maps from gradient echoes in which fat can be ignored."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Physics, Scan
from gadgets.mrd.roles import FIELD_MAP, MAGNITUDE, PHASE, R2STAR, Role
from recon.methods.field_map.method import plan_water_echoes, reconstruct_field_map
from recon.methods.water_fat.spectrum import is_in_phase
from recon.models.echoes import EchoOptions, EchoProtocol


class FieldMap(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "magnitude": MAGNITUDE,
        "phase": PHASE,
        "field_map": FIELD_MAP,
        "r2star": R2STAR,
    }
    options = EchoOptions
    slices_together = True  # so that they are unwrapped alike
    reconstruct: Any = staticmethod(reconstruct_field_map)

    def applies(self, scan: Scan) -> bool:
        """Only where fat is in phase at every echo. Elsewhere it would pass for field and decay."""
        te_ms = scan.listed_te_ms if scan.echoes > 1 else []
        return bool(te_ms and scan.field_t and is_in_phase(np.array(te_ms), scan.field_t, scan.settings))

    def physics(self, scan: Scan) -> Physics:
        te_ms = scan.echo_times_for(lambda times: plan_water_echoes(times.tolist(), scan.options))
        summary = f"TE {', '.join(f'{te:.4g}' for te in te_ms)} ms, precession {scan.precession:+d}, no fat"
        arguments = {"protocol": EchoProtocol(te_ms, scan.reversed_echoes, dwell_us=scan.parts[0].dwell_us)}
        return Physics(arguments, summary, settings={"precession": scan.precession})


APPLICATION = FieldMap()
