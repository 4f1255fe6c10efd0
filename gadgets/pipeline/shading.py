"""Even out the coils' shading in a job's intensities. All get one factor, so their ratios stay."""

import numpy as np

from gadgets.intake.arrival.selected import Origin
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.planner import Planner
from recon.findings import Finding
from recon.result import Result
from recon.shading import correction_for, shading_of, tissue_of

ANATOMY = ("water", "fat"), ("magnitude",)  # the first that a scan has shows all its tissue


def even_out(result: Result, job: Job, planner: Planner) -> None:
    """In place."""
    volumes = {name: volume for name, volume in result.solved.items() if not job.plan.application.roles[name].unit}
    names = next((names for names in ANATOMY if volumes.keys() >= set(names)), list(volumes))
    if not names:
        return
    anatomy = np.nan_to_num(np.sum([abs(volumes[name]).mean(axis=(0, 1)) for name in names], axis=0))
    factors = []
    for image, origin in zip(np.split(anatomy, len(job.origins), axis=1), job.origins, strict=True):
        shading, source = _shading(image, origin, planner)
        factors.append(correction_for(shading, image))
        result.findings.append(Finding("note", "shading_corrected", f"the coils' shading is evened out, from {source}"))
    factor = np.concatenate(factors, axis=1)
    for name, volume in volumes.items():
        result.solved[name] = volume * factor


def _shading(image: np.ndarray, origin: Origin, planner: Planner) -> tuple[np.ndarray, str]:
    """The survey's, unless the image contradicts it, as when a converter has labelled its lines otherwise."""
    own = shading_of(image)
    surveyed = planner.survey.shading_at(origin.pose.coordinates(origin.space), planner.protocol)
    tissue = tissue_of(image)
    if surveyed is None or tissue.sum() < 2 or np.cov(own[tissue], surveyed[tissue])[0, 1] < 0:
        return own, "the image"
    return surveyed, "the body coil's reference"
