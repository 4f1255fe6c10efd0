"""Whole studies: how a batch grows, and how often its intervals hold the truth."""

import shutil
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

import phasecycle
from benchmarks.measure import PHASECYCLE, Bench, Rows, measure, run
from gadgets.mrd.files import write_raw
from phasecycle.simulate.scans import CYCLE_MS, Simulation
from phasecycle.simulate.subject import echo_train
from recon.backends.threads import CORES

LIVER = Simulation("water_fat", (1, 96, 96), te_ms=echo_train(6), noise=0.02, surface_coils=True)
CINE = Simulation("flow", (1, 64, 64), frames=16, acceleration=4, noise=0.03, surface_coils=True)
PROTOCOLS = {
    "liver, 2x": LIVER,
    "liver, 3x, SNR 12": replace(LIVER, acceleration=3, noise=0.06),
    "liver, R2* 300": replace(LIVER, liver_r2star=300, noise=0.04),
    "liver, R2* 500": replace(LIVER, liver_r2star=500, noise=0.06),
    "liver, radial": replace(LIVER, trajectory="radial"),
    "liver, 3D": replace(LIVER, shape=(16, 64, 64), acceleration=3),
    "cine, 4x": CINE,
    "cine, spiral": replace(CINE, trajectory="spiral", acceleration=2),
    "4D flow": replace(CINE, shape=(32, 32, 40), frames=10, oversampling=1),
}
SCANS = 8  # of each protocol, with other noise and texture
DISC = np.hypot(*np.indices((7, 7)) - 3) <= 3


def study(bench: Bench) -> Rows:
    for seed in range(200):
        _write(replace(LIVER, shape=(1, 48, 48), seed=seed), bench.folder / f"{seed:03d}.h5")
    files = sorted(bench.folder.glob("*.h5"))
    for count, jobs in ((1, 1), (20, 1), (200, 1), (20, CORES), (200, CORES)):
        command = (
            PHASECYCLE,
            "batch",
            *files[:count],
            "-o",
            bench.folder / f"of_{count}",
            f"--set=device={bench.device}",
        )
        taken = measure(partial(run, *command, f"--jobs={jobs}"), budget_s=0)
        yield {"scans": count, "at once": jobs, "s": taken.seconds, "peak GiB": taken.peak_gib}
        shutil.rmtree(bench.folder / f"of_{count}")


def intervals(bench: Bench) -> Rows:
    for name, protocol in PROTOCOLS.items():
        found, seconds = defaultdict(list), []
        for seed in range(100, 100 + SCANS):
            path = _write(scan := replace(protocol, seed=seed), bench.folder / "raw.h5")
            for is_on in (False, True):
                start = time.perf_counter()
                images = phasecycle.reconstruct(path, uncertainty=is_on, device=bench.device)
                seconds.append(time.perf_counter() - start)
            for row, true in (_vessels if scan.frames > 1 else _discs)(scan, images):
                found[row.quantity].append(np.array([row.low, true, row.high], float))
        for quantity, bounds in found.items():
            low, true, high = np.array([one for one in bounds if np.isfinite(one).all()] or [np.full(3, np.nan)]).T
            yield {
                "protocol": name,
                "time ratio": float(np.median(np.divide(seconds[1::2], seconds[::2]))),
                "quantity": quantity,
                "regions": len(bounds),
                "with an interval": int(np.isfinite(low).sum()),
                "missed": int(((true < low) | (true > high)).sum()),
                "half-width": float(np.median(high - low) / 2),
            }


def _write(scan: Simulation, path: Path) -> Path:
    write_raw(path, scan.header(), scan.readouts())
    return path


def _place(scan: Simulation, y: float, x: float) -> tuple[float, float, float]:
    """Of a pixel in the middle slice."""
    return (x - scan.shape[2] // 2) * scan.voxel_mm[2], (y - scan.shape[1] // 2) * scan.voxel_mm[1], 0


def _discs(scan: Simulation, images: phasecycle.Images) -> Iterator[tuple[phasecycle.Row, float]]:
    """Discs of 29 voxels in the liver."""
    truth = {role: values[0, scan.shape[0] // 2] for role, values in scan.truth().items()}
    liver = abs(truth["fat_fraction"] - 15) < 0.05
    for y, x in 7 * np.argwhere(ndimage.binary_erosion(liver, DISC)[::7, ::7]):
        disc = {"name": "liver", "center_mm": _place(scan, y, x), "radius_mm": 3 * scan.voxel_mm[2]}
        for row in phasecycle.measure(images, regions=[disc]):
            if role := {"fat_fraction_percent": "fat_fraction", "r2star_per_s": "r2star"}.get(row.quantity):
                yield row, truth[role][y - 3 : y + 4, x - 3 : x + 4][DISC].mean()


def _vessels(scan: Simulation, images: phasecycle.Images) -> Iterator[tuple[phasecycle.Row, float]]:
    """Both cuts of the ring through the middle slice."""
    truth = {role: values[:, scan.shape[0] // 2] for role, values in scan.truth().items()}
    speed = np.linalg.norm([values for role, values in truth.items() if "velocity" in role], axis=0)
    cuts, count = ndimage.label(truth["lumen"][0] > 0.5)
    for cut in (cuts == number + 1 for number in range(count)):
        (y, x), radius = ndimage.center_of_mass(cut), np.sqrt(cut.sum() / np.pi) + 0.5
        inside = np.hypot(*(np.indices(cut.shape).T - (y, x)).T) <= radius
        ml = truth["velocity_slice"][:, inside].sum(axis=1) * np.prod(scan.voxel_mm[1:]) * CYCLE_MS / scan.frames / 1e5
        backward, forward = sorted(np.maximum(sign * ml, 0).sum() for sign in (1, -1))
        true = {
            "net_volume_ml": ml.sum(),
            "regurgitant_fraction_percent": 100 * backward / forward,
            "peak_speed_cm_s": speed[:, inside].max(),
        }
        disc = {"name": "vessel", "center_mm": _place(scan, y, x), "radius_mm": radius * scan.voxel_mm[2]}
        yield from (
            (row, true[row.quantity]) for row in phasecycle.measure(images, regions=[disc]) if row.quantity in true
        )
