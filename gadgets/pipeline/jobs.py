"""One reconstruction: self-contained, so that it can run on a thread or on a cluster."""

from dataclasses import dataclass

from gadgets.pipeline.plans import Plan
from recon.coils.calibration import Measurement
from recon.findings import collect_findings
from recon.result import Result
from recon.run import run


@dataclass(frozen=True)
class Job:
    plan: Plan
    measurements: list[Measurement]  # one volume, or a stack of 2D slices

    def run(self) -> Result:
        with collect_findings():  # the pipeline logs them, once for all slices
            try:
                return run(self.plan.method, self.measurements)
            except SystemExit as error:  # a plug-in's would end the process, or a client's thread without a word
                raise RuntimeError(f"{self.plan.name} tried to exit") from error
