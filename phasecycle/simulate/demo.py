"""Simulate each application, reconstruct it three ways, and draw the results beside the truth."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.images import Image
from gadgets.mrd.readouts import Readout
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import Settings, parse_settings
from phasecycle.export.pictures import Panel, draw
from phasecycle.export.report.page import write_report
from phasecycle.export.series import series_of
from phasecycle.simulate.phantoms import pulse
from phasecycle.simulate.scans import CASES, Simulation
from phasecycle.simulate.subject import tissue_of

SCANS = {
    "partial Fourier": CASES["partial_fourier"],
    "water/fat": CASES["water_fat"],
    "radial": replace(CASES["water_fat"], trajectory="radial", shots=34),
    "flow at 12x": replace(CASES["flow"], acceleration=12, frames=30),
    "flow": CASES["flow"],
}


def volume_of(images: Iterable[Image], role: str) -> np.ndarray:
    """The (frame, z, y, x) values of one role."""
    (series,) = series_of(image for image in images if image.role == role)
    return np.asarray(series.values(range(series.shape[3]))[0, 0])


def zero_filled(scan: Simulation, readouts: list[Readout]) -> np.ndarray:
    """(frame, 1, y, x): what a plain inverse FFT gives, or gridding."""
    (job,) = Planner(Header(scan.header()), Settings()).plan(readouts)
    kspace = job.measurements[0].kspace
    each_alone = np.eye(kspace.coils, dtype="c8")  # a set of maps for each coil
    images = kspace.encode(each_alone, np.multiply.outer(each_alone, np.ones(kspace.grid, "c8")), 0.0, False).adjoint
    return np.array([[scan.subject.plain_result(frame)] for frame in images[..., 0, :].transpose(2, 0, 1, 4, 3)])


def run_demo(picture: Path, report: Path, say: Callable[[str], None]) -> None:
    """The report is of the last scan."""
    rows = []
    for name, simple in SCANS.items():
        scan = replace(simple, surface_coils=True, arms=True)
        assert scan.subject.shown
        role, unit, window, help_given = scan.subject.shown
        readouts = list(scan.readouts())
        truth = scan.truth()
        results = {("gridded" if scan.shots else "zero-filled") + help_given: zero_filled(scan, readouts)}
        for title, cycling in (("without cycling", "off"), ("with cycling", "on")):
            images = list(
                Pipeline(Planner(Header(scan.header()), parse_settings({"phase_cycling": cycling}))).images(readouts)
            )
            results[title] = volume_of(images, role)
        systole = (int(pulse(scan.frames).argmax()), 0)
        shown = tissue_of(truth)[0] if unit else 1

        rows.append([Panel(f"{name}: truth", truth[role][systole] * shown, window, unit)])
        for title, result in results.items():
            (value,) = scan.score({role: result}).values()
            figure = f"RMSE {value:.1f} {unit}" if unit else f"{value:.1f} dB"
            say(f"{name}, {title}: {figure}")
            rows[-1].append(Panel(f"{title}: {figure}", result[systole] * shown, window, unit))
    draw(picture, rows)
    write_report(report, lambda: sorted(images, key=lambda image: int(image.head["image_series_index"])))
