"""How phasecycle's cost compares with its FFTs, and how it grows with cores and data."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.comparisons import PLANE
from benchmarks.measure import Bench, Measured, Rows, in_turns, measure, median_time
from benchmarks.scans import Scan, chosen_scan, simulated
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import parse_settings
from phasecycle.doctor import warm_up
from phasecycle.readers.sources import open_raw
from phasecycle.simulate.scans import CASES, Simulation
from recon.backends import get_backend, to_host
from recon.encodings.cartesian.kspace import CartesianKSpace

SLICES = Simulation(shape=(1, 256, 256), fraction=3 / 4, slices=20)
VOLUME = Simulation(shape=(96, 128, 128), acceleration=4, fraction=3 / 4, oversampling=1)


def _library_ffts(kspace: CartesianKSpace, device: str) -> float:
    """Seconds that PocketFFT or cuFFT takes to go there and back, for every coil, along the undersampled axes."""
    backend = get_backend(device)
    axes = [axis for axis in (1, 2, 3) if kspace.mask().shape[axis + 1] > 1]
    coils = backend.xp.zeros((kspace.coils, *kspace.grid), "c8")

    def round_trip() -> None:
        to_host(backend.fft(backend.fft(coils, axes), axes, inverse=True)[:1, 0, 0, 0])

    return median_time(round_trip, 3)[1] * kspace.shape[0] * kspace.shape[1]


def iteration(bench: Bench) -> Rows:
    cases = {"pf_brain_slab": PLANE, "wf_liver_cs": CASES["water_fat"], "flow_4d": CASES["flow_4d"]}
    for case, stand_in in cases.items():
        scan, more = chosen_scan(bench, case, stand_in), 200 if stand_in is PLANE else 32
        short, long = (scan.job(max_iterations=str(count), tolerance="0") for count in (8, 8 + more))
        each = (measure(long.run, warm_up).seconds - measure(short.run, warm_up).seconds) / more
        ffts = measure(partial(_library_ffts, scan.kspace(), bench.device), budget_s=0).result
        name = f"{short.plan.name}, {scan.name}"
        yield {"scan": name, "iteration, ms": 1e3 * each, "its FFTs, ms": 1e3 * ffts, "ratio": each / ffts}


def _from_file(path: Path, settings: dict[str, str]) -> None:
    with open_raw(path) as raw:
        for _ in Pipeline(Planner(raw.header, parse_settings(settings))).images(raw):
            pass


def _measure_file(scan: Scan, cores: slice = slice(None)) -> Measured:
    return measure(partial(_from_file, scan.path, scan.settings), warm_up, cores, budget_s=8)


def _side_by_side(scan: Scan) -> Measured:
    """Two processes of one core each share nothing, so they show the most that a second core can give."""
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(partial(_measure_file, scan), (slice(1), slice(1, 2)))
    return first._replace(seconds=1 / (1 / first.seconds + 1 / second.seconds))


def cores(bench: Bench) -> Rows:
    for name, simulation in {"20 slices of 256 x 256": SLICES, "one volume of 128 x 128 x 96": VOLUME}.items():
        scan = simulated(bench, simulation)
        ways = *(partial(_measure_file, scan, slice(count)) for count in (1, 2)), partial(_side_by_side, scan)
        one, two, apart = (measured.seconds for measured in in_turns(*ways))
        yield {"scan": name, "one core, s": one, "two, s": two, "gain": one / two, "two processes' gain": one / apart}


def growth(bench: Bench) -> Rows:
    cine = replace(CASES["flow"], shape=(1, 192, 192))
    pairs = {
        "voxels": (replace(VOLUME, shape=(48, 64, 64)), replace(VOLUME, shape=(96, 128, 160))),
        "slices": (replace(SLICES, slices=4), replace(SLICES, slices=40)),
        "frames": (replace(cine, frames=8), replace(cine, frames=80)),
    }
    for name, pair in pairs.items():
        scans = simulated(bench, pair[0], "small.h5"), simulated(bench, pair[1], "large.h5")
        small, large = in_turns(*(partial(_measure_file, scan) for scan in scans))
        yield {
            "ten times the": name,
            "s before": small.seconds,
            "time ratio": large.seconds / small.seconds,
            "GiB before": small.peak_gib,
            "memory ratio": large.peak_gib / small.peak_gib,
        }
