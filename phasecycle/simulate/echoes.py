"""Bodies under several gradient echoes."""

import numpy as np

from phasecycle.simulate import phantoms
from phasecycle.simulate.subject import Shown, Subject, Volumes, rms_error, tissue_of
from recon.methods.water_fat.spectrum import SPECTRA, water_shift_ppm
from recon.models.echoes import MHZ_PER_TESLA


class LeanBody(Subject):
    shown = None
    fastest_ppm = 6.0

    @property
    def _field_hz(self) -> np.ndarray:
        """At 3 T and the usual echo times, it wraps twice across the body."""
        return 2.2 * phantoms.field_ppm(self.scan.shape) * MHZ_PER_TESLA * self.scan.field_t

    def image(self, frame: int, encode: int, time_ms: float) -> np.ndarray:
        evolution = (2j * np.pi * self._field_hz - self.body.r2star) * time_ms / 1e3
        return np.asarray(super().image(frame, encode, time_ms) * np.exp(evolution))

    def truth(self, shading: np.ndarray | float) -> Volumes:
        """The magnitude is the first echo's."""
        maps = {
            "magnitude": abs(self.image(0, 0, self.scan.te_ms[0])) * shading,
            "field_map": self._field_hz,
            "r2star": self.body.r2star,
        }
        return {role: values[None].astype("f4") for role, values in maps.items()}

    def score(self, images: Volumes, truth: Volumes) -> dict[str, float]:
        return {"rmse_hz": rms_error(images, truth, "field_map", tissue_of(truth))}


class FattyBody(Subject):
    shown = Shown("fat_fraction", "%", (0, 100), ", true field")
    fastest_ppm = 6.0

    @property
    def _field_hz(self) -> np.ndarray:
        return phantoms.field_ppm(self.scan.shape) * MHZ_PER_TESLA * self.scan.field_t

    def _fat_signal(self, time_ms: float) -> complex:
        ppm, amplitudes = SPECTRA["ismrm2012"]
        time = time_ms / 1e3
        offsets = np.array(ppm) - water_shift_ppm(self.scan.temperature_c)
        return complex(np.exp(2j * np.pi * time * offsets * MHZ_PER_TESLA * self.scan.field_t) @ amplitudes)

    def image(self, frame: int, encode: int, time_ms: float) -> np.ndarray:
        water, fat, rate = self.body
        time = time_ms / 1e3
        exponent = (
            0.4j * phantoms.wrapping_phase(self.scan.shape) + 2j * np.pi * self._field_hz * time - rate * abs(time)
        )
        return np.asarray((water + self._fat_signal(time_ms) * fat) * np.exp(exponent))

    def truth(self, shading: np.ndarray | float) -> Volumes:
        water, fat, rate = self.body
        maps = {"water": water * shading, "fat": fat * shading, "fat_fraction": 100 * fat / (water + fat + 1e-9)}
        maps |= {"field_map": self._field_hz, "r2star": rate}
        return {role: values[None].astype("f4") for role, values in maps.items()}

    def plain_result(self, images: np.ndarray) -> np.ndarray:
        """Least squares, given the true field and R2*, so that its error is that of the sampling and the noise."""
        times = np.array(self.scan.te_ms)[:, None, None] / 1e3
        evolution = np.exp((2j * np.pi * self._field_hz[0] - self.body.r2star[0]) * times)
        species = np.array([[1, self._fat_signal(te)] for te in self.scan.te_ms])
        water, fat = np.linalg.norm(np.tensordot(np.linalg.pinv(species), images / evolution[:, None], 1), axis=1)
        return np.asarray(100 * fat / (water + fat))

    def score(self, images: Volumes, truth: Volumes) -> dict[str, float]:
        return {"rmse_points": rms_error(images, truth, "fat_fraction", tissue_of(truth))}
