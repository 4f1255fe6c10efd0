"""Water and fat from several gradient echoes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from gadgets.applications.base import Application, Physics, Scan
from gadgets.intake.sequence import check_gradient_echoes
from gadgets.intake.shots import BLURRING_TURNS
from gadgets.mrd.roles import FIELD_MAP, R2STAR, Role
from gadgets.simulate import phantoms
from gadgets.simulate.subject import Shown, Subject, Volumes, echo_train, rms_error, tissue_of
from recon.applications.water_fat.reconstruction import reconstruct_water_fat
from recon.applications.water_fat.spectrum import MHZ_PER_TESLA, SPECTRA, WaterFatOptions, plan_echoes
from recon.backends import Array, Backend
from recon.coils.calibration import Measurement
from recon.errors import ImplausibleError, ModelMismatchError, doubt
from recon.options import option


@dataclass(frozen=True, kw_only=True)
class WaterFatSettings(WaterFatOptions):
    field_strength_t: float | None = option(None, "The field, instead of the header's.", span=(0.01, 25))


class FattyBody(Subject):
    shown = Shown("fat_fraction", "%", (0, 100))

    @property
    def _field_hz(self) -> np.ndarray:
        return phantoms.field_ppm(self.scan.shape) * MHZ_PER_TESLA * self.scan.field_t

    def _fat_signal(self, echo: int) -> complex:
        ppm, amplitudes = SPECTRA["ismrm2012"]
        time = self.scan.te_ms[echo] / 1e3
        return complex(np.exp(2j * np.pi * time * np.array(ppm) * MHZ_PER_TESLA * self.scan.field_t) @ amplitudes)

    def image(self, frame: int, encode: int, echo: int) -> np.ndarray:
        (water, fat, rate), time = self.body, self.scan.te_ms[echo] / 1e3
        exponent = 0.4j * phantoms.wrapping_phase(self.scan.shape) + (2j * np.pi * self._field_hz - rate) * time
        return np.asarray((water + self._fat_signal(echo) * fat) * np.exp(exponent))

    def truth(self, shading: np.ndarray | float) -> Volumes:
        water, fat, rate = self.body
        maps = {"water": water * shading, "fat": fat * shading, "fat_fraction": 100 * fat / (water + fat + 1e-9)}
        maps |= {"field_map": self._field_hz, "r2star": rate}
        return {role: values[None].astype("f4") for role, values in maps.items()}

    def plain_result(self, images: np.ndarray) -> np.ndarray:
        """With no field map."""
        species = np.array([[1, self._fat_signal(echo)] for echo in range(len(images))])
        water, fat = np.linalg.norm(np.tensordot(np.linalg.pinv(species), images, 1), axis=1)
        return np.asarray(100 * fat / (water + fat))

    def score(self, images: Volumes, truth: Volumes) -> dict[str, float]:
        return {"rmse_points": rms_error(images, truth, "fat_fraction", tissue_of(truth))}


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
    subject = FattyBody
    simulations: ClassVar[Mapping[str, dict[str, Any]]] = {
        "water_fat": {"acceleration": 3, "fraction": 3 / 4, "te_ms": echo_train(6)}
    }
    self_test: ClassVar[dict[str, Any]] = {"shape": (1, 48, 45), "fraction": 3 / 4, "te_ms": echo_train(4)}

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
