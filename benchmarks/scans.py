"""Raw files with a way to score what is made of them."""

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Bench
from gadgets.mrd.files import write_raw
from gadgets.mrd.readouts import NOISE, route_of
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.planner import Planner
from gadgets.settings import parse_settings
from phasecycle.readers.sources import open_raw
from phasecycle.simulate.scans import Simulation

Volumes = dict[str, np.ndarray]


@dataclass(frozen=True)
class Scan:
    name: str
    path: Path
    settings: dict[str, str]
    scorer: Callable[[Volumes], dict[str, float]]  # of (frame, z, y, x) images by role

    def job(self, **settings: str) -> Job:
        with open_raw(self.path) as raw:
            (job,) = Planner(raw.header, parse_settings(self.settings, settings)).plan(raw)
        return job

    def kspace(self) -> Any:
        """Lines or shots, as the scan has them."""
        return self.job().measurements[0].kspace

    def figures(self, volumes: Volumes) -> dict[str, float]:
        """Of a job's (encode, frame, x, z, y) volumes."""
        images = {role: np.moveaxis(volume[0], 1, -1) for role, volume in volumes.items()}
        return {name: float(value) for name, value in self.scorer(images).items()}

    def error(self, volumes: Volumes) -> float:
        """The first figure, turned so that lower is better."""
        name, value = next(iter(self.figures(volumes).items()))
        return 10 ** (-value / 20) if name == "psnr_db" else 100 - value if name.startswith("within") else value


def simulated(bench: Bench, simulation: Simulation, file_name: str = "raw.h5", noise_scan: bool = True) -> Scan:
    path = bench.folder / file_name
    readouts = (one for one in simulation.readouts() if noise_scan or not route_of(one.head).flags & NOISE)
    write_raw(path, simulation.header(), readouts)
    return Scan("simulated", path, {"device": bench.device}, simulation.score)


def chosen_scan(bench: Bench, case_name: str, stand_in: Simulation) -> Scan:
    """A stand-in has no noise scan: peers get none, and whitening would shade our image unlike the truth."""
    if bench.acceptance is None:
        return simulated(bench, stand_in, noise_scan=False)
    sys.path.insert(0, str(bench.acceptance))
    cases = importlib.import_module("cases").CASES | importlib.import_module("trajectories").TRAJECTORIES
    paired = importlib.import_module("detail").DETAIL | importlib.import_module("accelerated").SPARSE
    cases |= {name: build for name, (build, _) in paired.items()}
    case, path = cases[case_name](), bench.folder / "raw.h5"
    case.write(path)
    return Scan(case_name, path, {**case.settings, "device": bench.device}, case.score)
