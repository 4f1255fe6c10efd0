"""One reconstruction: self-contained, so that it can run on a thread or on a cluster."""

from dataclasses import dataclass

import numpy as np

from gadgets.pipeline.plans import Plan
from recon.backends import Backend, to_host
from recon.backends.choice import run_on
from recon.coils.calibration import Measurement
from recon.comparison import faults_of
from recon.errors import gpu_failure
from recon.findings import Finding, collect_findings


@dataclass(frozen=True)
class Outcome:
    volumes: dict[str, np.ndarray]  # by role: (encode, frame, x, z, y)
    misfit: np.ndarray  # (encode, frame, slice), in units of the noise
    findings: list[Finding]
    device: str


@dataclass(frozen=True)
class Job:
    plan: Plan
    measurements: list[Measurement]  # one volume, or a stack of 2D slices

    def run(self) -> Outcome:
        plan = self.plan

        def on(backend: Backend) -> tuple[dict[str, np.ndarray], str]:
            if faults := faults_of(backend):
                raise gpu_failure(f"{backend.name} DISAGREES with the CPU ({', '.join(faults)})")
            images = plan.application.reconstruct(self.measurements, plan.options, backend, **plan.physics.arguments)
            arrays = {role: to_host(image) for role, image in vars(images).items() if image is not None}
            return {role: array.reshape(-1, *array.shape[-4:]) for role, array in arrays.items()}, backend.name

        with collect_findings() as findings:
            try:
                volumes, device = run_on(plan.options.wanted_device, on, whole=self.measurements[0].kspace.separates)
            except SystemExit as error:  # a plug-in's would end the process, or a client's thread without a word
                raise RuntimeError(f"{plan.name} tried to exit") from error
        return Outcome(volumes, volumes.pop("misfit")[:, :, 0, :, 0], findings, device)
