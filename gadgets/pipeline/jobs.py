"""One reconstruction: self-contained, so that it can run on a thread or on a cluster."""

from dataclasses import dataclass

import numpy as np

from gadgets.pipeline.plans import Plan
from recon.backends import Backend, to_host
from recon.backends.choice import run_on
from recon.coils.calibration import Measurement
from recon.errors import collect_warnings


@dataclass(frozen=True)
class Outcome:
    volumes: dict[str, np.ndarray]  # by role: (encode, frame, x, z, y)
    misfit: np.ndarray  # (encode, frame, slice), in units of the noise
    warnings: list[str]
    device: str


@dataclass(frozen=True)
class Job:
    plan: Plan
    measurements: list[Measurement]  # one volume, or a stack of 2D slices

    def run(self) -> Outcome:
        plan = self.plan

        def on(backend: Backend) -> tuple[dict[str, np.ndarray], str]:
            images = plan.application.reconstruct(self.measurements, plan.settings, backend, **plan.physics.arguments)
            arrays = {role: to_host(image) for role, image in images.items() if image is not None}
            return {role: array.reshape(-1, *array.shape[-4:]) for role, array in arrays.items()}, backend.name

        with collect_warnings() as warnings:
            volumes, device = run_on(self.plan.settings.wanted_device, on)
        misfit = volumes.pop("misfit")[:, :, 0, :, 0]
        return Outcome(volumes, misfit, warnings, device)
