"""A body with a pulsing vessel, under velocity encoding."""

from functools import cached_property

import numpy as np

from gadgets.intake.protocol.velocity_encoding import DIRECTION_OF_CODE
from phasecycle.simulate import phantoms
from phasecycle.simulate.subject import Shown, Subject, Volumes, rms_error
from recon.methods.flow.schemes import DIRECTIONS, SCHEMES


class BodyWithVessel(Subject):
    shown = Shown("velocity_slice", "cm/s", (-130, 130))

    @property
    def _moments(self) -> np.ndarray:
        """The schemes that are assumed by default, or one that the header states, so the file needs no settings."""
        rows = np.array(SCHEMES["simple" if self.scan.shape[0] > 1 else "slice"])
        low = self.scan.low_venc_cm_s
        return np.concatenate([rows, rows[1:] * self.scan.venc_cm_s / low]) if low else rows

    @property
    def sets(self) -> int:
        return len(self._moments)

    @property
    def parameters(self) -> dict[str, int]:
        if not self.scan.low_venc_cm_s:
            return {"VENC_0": self.scan.venc_cm_s}
        codes = {direction: round(code) for code, direction in DIRECTION_OF_CODE.items()}
        parameters = {}
        for i, row in enumerate(self._moments[1:]):
            parameters[f"VENC_{i}"] = round(self.scan.venc_cm_s / row.max())
            parameters[f"Flow_Dir_{i}" if i else "Flow_Dir"] = codes[int(row.argmax())]
        return parameters

    @cached_property
    def _vessel(self) -> phantoms.Vessel:
        return phantoms.vessel(self.scan.shape, self.scan.voxel_mm)

    def _magnitude(self) -> np.ndarray:
        return np.asarray(self._vessel.lumen + (1 - self._vessel.lumen) * 0.5 * (self.body.water + self.body.fat))

    def _velocity(self, frame: int) -> np.ndarray:
        wave = phantoms.pulse(self.scan.frames).tolist()
        swirl = 0.3 * wave[frame - self.scan.frames // 8] * self._vessel.swirl
        return np.asarray(self.scan.peak_cm_s * (wave[frame] * self._vessel.along + swirl))

    def image(self, frame: int, encode: int, time_ms: float) -> np.ndarray:
        moments = (self._moments[encode] * np.pi / self.scan.venc_cm_s).astype("f4")
        phase = 0.5 * phantoms.wrapping_phase(self.scan.shape) + np.tensordot(moments, self._velocity(frame), 1)
        return np.asarray(self._magnitude() * np.exp(1j * phase))

    def truth(self, shading: np.ndarray | float) -> Volumes:
        velocity = np.stack([self._velocity(frame) for frame in range(self.scan.frames)], axis=1)
        encoded = {f"velocity_{name}": velocity[i] for i, name in enumerate(DIRECTIONS) if self._moments[:, i].any()}
        return {"magnitude": (self._magnitude() * shading)[None], **encoded, "lumen": self._vessel.lumen[None]}

    def plain_result(self, images: np.ndarray) -> np.ndarray:
        return np.asarray(np.angle((images[1] * images[0].conj()).sum(axis=0)) * self.scan.venc_cm_s / np.pi)

    def score(self, images: Volumes, truth: Volumes) -> dict[str, float]:
        errors = [rms_error(images, truth, role, truth["lumen"][0] > 0.5) for role in truth if "velocity" in role]
        return {"rmse_cm_s": float(np.linalg.norm(errors))}
