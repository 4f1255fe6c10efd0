"""What is said of a scan's jobs: each thing once in the log, and all of it in each image."""

import logging
from dataclasses import replace

from gadgets.mrd.images import FAILED_SCAN, Meta, finding_attributes
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.planner import Planner
from recon.findings import Finding, log, name_runs, report
from recon.result import Result


class Remarks:
    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self._logged: set[str] = set()
        self._told_of_abort = False

    def attributes(self, job: Job, result: Result) -> Meta:
        """Log what there is to say of a job, and return it for the images."""
        aborted = self.planner.aborted
        self._told_of_abort |= bool(aborted)
        attributes = finding_attributes(self._findings(job, result, aborted))
        self._log(logging.INFO, self._summary(job, result, attributes.get("PhaseCycleNotes", [])))
        for warning in attributes.get("PhaseCycleWarnings", []):
            self._log(logging.WARNING, warning)
        return attributes | {"PhaseCycleDevice": [result.device]} | ({"PhaseCycleIncomplete": ["1"]} if aborted else {})

    def finish(self) -> None:
        """A scan may prove aborted after its last image has left."""
        if not self._told_of_abort:
            report(self.planner.aborted)

    def _findings(self, job: Job, result: Result, aborted: list[Finding]) -> list[Finding]:
        findings = [*self.planner.caller.findings, *job.findings, *result.findings]
        if (wanted := job.plan.settings.series) and not set(wanted) & set(result.solved):
            text = f"series names nothing that {job.plan.name} gave for this scan, so all is sent"
            findings.append(Finding("assumption", "no_series_matches", text))
        # What the scan as a whole lacks says nothing against these slices.
        has_own_doubt = any(one.level == "doubt" and one is not FAILED_SCAN for one in findings)
        place = self._place_of(job) if has_own_doubt else ""
        reworded = self.planner.caller.reworded(aborted + findings)
        return [replace(one, place=place) if one.level == "doubt" else one for one in reworded]

    def _place_of(self, job: Job) -> str:
        """A doubt names its slices and repetitions, where the scan has others."""
        keys = [one.key for origin in job.origins for _, one in origin.as_acquired]
        counters = {name: [getattr(key, name) for key in keys] for name in ("slice", "repetition")}
        varying = [name for name, values in counters.items() if self.planner.header.count(name) > 1 or any(values)]
        return ", ".join(f"{name} {name_runs(counters[name])}" for name in varying)

    def _summary(self, job: Job, result: Result, notes: list[str]) -> str:
        plan = job.plan
        noise = "from the noise scan" if self.planner.buffer.noise else "estimated from the data"
        facts = [f"{plan.name} on {result.device}", str(job.origins[0].space), plan.method.summary, *notes]
        facts.append(f"noise {noise}")
        used = vars(plan.settings) | vars(plan.method.options)
        if unused := [name for name in plan.settings.given if name not in used]:
            facts.append(f"only other applications use {', '.join(unused)}")
        return "; ".join(filter(None, facts))

    def _log(self, level: int, text: str) -> None:
        if text not in self._logged:
            self._logged.add(text)
            log.log(level, "%s", text)
            if level == logging.WARNING:
                self.planner.caller.on_warning(text)
