"""One reconstruction, with all that its images will need."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from gadgets.intake.arrival.selected import Origin
from gadgets.mrd.provenance import Provenance
from gadgets.pipeline.plans import Plan
from recon.adoption import adopted_in
from recon.coils.calibration import Measurement
from recon.findings import Finding, collect_findings
from recon.methods.base import Method
from recon.result import Result
from recon.run import run


@dataclass(frozen=True)
class Job:
    plan: Plan
    measurements: list[Measurement]  # one volume, or a stack of 2D slices
    origins: list[Origin]  # of each
    findings: list[Finding]  # of reading and planning them
    received: Provenance | None = None  # online: the record of the readouts that had come by then

    @property
    def acquired(self) -> int:
        """How many slices or volumes it gives, with each repetition counted."""
        return sum(len(origin.as_acquired) for origin in self.origins)

    def settled_by(self, first: list[Finding]) -> "Job":
        """With what the scan's first job has adopted, and nothing left to adopt: all its images are read alike."""
        adopted = [one for one in first if set(adopted_in([one])) & self.plan.method.assumed]
        method = replace(self.plan.method.adopting(adopted_in(adopted)), assumed=frozenset())
        return replace(self, plan=replace(self.plan, method=method), findings=[*self.findings, *adopted])

    @property
    def run(self) -> Callable[[], Result]:
        """The solve. It holds no more than it needs, since it may travel to a cluster."""
        return partial(_run, self.plan.name, self.plan.method, self.measurements, self.findings)


def _run(application: str, method: Method, measurements: list[Measurement], known: list[Finding]) -> Result:
    with collect_findings():  # the pipeline logs them, once for all slices
        try:
            return run(method, measurements, known=known)
        except SystemExit as error:  # a plug-in's would end the process, or a client's thread without a word
            raise RuntimeError(f"{application} tried to exit") from error
