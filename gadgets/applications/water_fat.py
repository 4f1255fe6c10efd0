"""Water and fat from several gradient echoes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Physics, Scan
from gadgets.intake.sequence import check_gradient_echoes
from gadgets.intake.shots.grid import BLURRING_TURNS
from gadgets.mrd.roles import FIELD_MAP, R2STAR, Role
from recon.applications.water_fat.reconstruction import reconstruct_water_fat
from recon.applications.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.backends import Array, Backend
from recon.coils.calibration import Measurement
from recon.errors import ImplausibleError, ModelMismatchError, doubt
from recon.options import option


@dataclass(frozen=True, kw_only=True)
class WaterFatSettings(WaterFatOptions):
    field_strength_t: float | None = option(None, "The field, instead of the header's.", span=(0.01, 25))


def _dixon(series: int, title: str, gadgetron: str, kind: str, **scale: Any) -> Role:
    return Role(series, title, gadgetron=gadgetron, dicom_type=("DIXON", kind), **scale)


class WaterFat(Application):
    roles: ClassVar[Mapping[str, Role]] = {
        "water": _dixon(3, "water", "WATER", "WATER"),
        "fat": _dixon(4, "fat", "FAT", "FAT"),
        "in_phase": _dixon(5, "in phase", "Image", "IN_PHASE"),
        "opposed_phase": _dixon(6, "opposed phase", "Image", "OUT_OF_PHASE"),
        "fat_fraction": _dixon(
            7, "fat fraction", "FATFRACTION", "FAT_FRACTION", unit="%", slope=0.1, intercept=-100, window=(0, 100)
        ),
        "field_map": replace(FIELD_MAP, dicom_type=("DIXON", "FIELD_MAP")),
        "r2star": replace(R2STAR, dicom_type=("DIXON", "R2_STAR_MAP")),
        "fit_error": _dixon(14, "fit error", "Image", "FIT_ERROR", unit="x noise", slope=0.05, window=(0, 10)),
    }
    options = WaterFatSettings
    slices_together = True  # neighbours guard each other against swaps

    def applies(self, scan: Scan) -> bool:
        return scan.echoes > 1

    def physics(self, scan: Scan) -> Physics:
        scan.require_several("contrast")
        settings: WaterFatSettings = scan.settings
        if not scan.settings.te_ms:
            check_gradient_echoes(scan.parts[0], scan.header, scan.listed_te_ms)
        te_ms, field_t = scan.te_ms, settings.field_strength_t or scan.header.field_t
        if field_t is None:
            raise ModelMismatchError("The header gives no field strength or resonance frequency; set field_strength_t.")
        try:
            plan_echoes(np.array(te_ms), field_t, settings)
        except ImplausibleError as error:
            raise (error if scan.settings.te_ms else ModelMismatchError(str(error))) from None
        if scan.parts[0].fat_turns > 2 * BLURRING_TURNS:
            doubt("the readout is so long that fat is blurred into its neighbours, whose fat fraction is then wrong")
        summary = (
            f"TE {', '.join(f'{te:.4g}' for te in te_ms)} ms at {field_t:.4g} T, precession {scan.precession:+d}, "
            f"{'bipolar' if scan.reversed_echoes else 'monopolar'}"
        )
        arguments = {
            "te_ms": te_ms,
            "field_t": field_t,
            "voxel_mm": scan.voxel_mm,
            "reversed_echoes": scan.reversed_echoes,
        }
        return Physics(arguments, summary, settings={"precession": scan.precession})

    def reconstruct(
        self, measurements: Sequence[Measurement], options: Any, backend: Backend, **arguments: Any
    ) -> Mapping[str, Array | None]:
        return vars(reconstruct_water_fat(measurements, options, backend, **arguments))


APPLICATION = WaterFat()
