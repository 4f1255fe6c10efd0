"""This checkout beside an earlier release, which is installed from git history. The two take turns."""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import server
from benchmarks.comparisons import PLANE
from benchmarks.measure import PHASECYCLE, Bench, Measured, Rows, in_turns, measure, run
from benchmarks.scans import Scan, chosen_scan, simulated
from gadgets.mrd.image_files import read_images
from gadgets.online import client
from gadgets.simulate.demo import volume_of
from gadgets.simulate.scans import CASES, Simulation
from gadgets.simulate.subject import echo_train

RELEASE = "ec3bbc0"
SCANS = {"pf_brain_slab": PLANE, "wf_liver_cs": CASES["water_fat"], "flow_4d": CASES["flow_4d"]}
PACED_VOLUME = Simulation(shape=(48, 128, 192), coils=16, acceleration=4, surface_coils=True)
# The command's own code, repeated in one process. It prints the quickest run after the first.
WARM_RUNS = """
import sys, time
from gadgets.cli import cli
times = []
while len(times) < 2 or sum(times[1:]) < 2:
    start = time.perf_counter()
    cli(sys.argv[1:], standalone_mode=False)
    times.append(time.perf_counter() - start)
print(min(times[1:]))
"""


@cache
def _installed() -> str:
    """The release's command, with this environment's NumPy, SciPy and Numba."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    programs = Path(folder) / "bin"
    run(sys.executable, "-m", "venv", folder)
    alike = (f"{name}=={version(name)}" for name in ("numpy", "scipy", "numba", "h5py"))
    run(programs / "pip", "install", f"git+{Path(__file__).parents[1].as_uri()}@{RELEASE}", *alike)
    run(programs / "phasecycle", "doctor")  # compiles its kernels
    return str(programs / "phasecycle")


def commands() -> list[str]:
    """The release's, and ours."""
    run(PHASECYCLE, "doctor")
    return [_installed(), PHASECYCLE]


def recon_words(bench: Bench, scan: Scan) -> list[str]:
    settings = [word for pair in scan.settings.items() for word in ("--set", "=".join(pair))]
    return ["recon", str(scan.path), "-o", str(bench.folder / "images.h5"), *settings]


def row(work: str, old: Measured, new: Measured) -> dict[str, Any]:
    return {
        "work": work,
        f"{RELEASE}, s": old.seconds,
        "now, s": new.seconds,
        "times as fast": old.seconds / new.seconds,
    }


def _warm(command: str, words: list[str], folder: Path) -> Measured:
    python, environment = Path(command).with_name("python"), os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [python, "-c", WARM_RUNS, *words], cwd=folder, env=environment, capture_output=True, check=True
    )
    return Measured(None, float(done.stdout), 0.0)


def _once(command: str, words: list[str], fresh_cache: bool = False) -> Measured:
    with tempfile.TemporaryDirectory() as empty:
        environment, start = os.environ | ({"NUMBA_CACHE_DIR": empty} if fresh_cache else {}), time.perf_counter()
        subprocess.run([command, *words], env=environment, capture_output=True, check=True)
        return Measured(None, time.perf_counter() - start, 0.0)


def _paced(bench: Bench, command: str) -> Measured:
    readouts = list(PACED_VOLUME.readouts())
    with server.serving(bench, command) as (address, _):
        return Measured(None, server.delay(address, PACED_VOLUME, client.paced(readouts, PACED_VOLUME.tr_ms)), 0.0)


def release(bench: Bench) -> Rows:
    both = commands()

    def compare(work: str, take: Callable[..., Measured]) -> dict[str, Any]:
        return row(work, *in_turns(*(partial(take, command=command) for command in both)))

    for name, stand_in in SCANS.items():
        scan = chosen_scan(bench, name, stand_in)
        words, title = recon_words(bench, scan), name if bench.acceptance else f"simulated {stand_in.application}"
        yield compare(f"{title}, warm", partial(_warm, words=words, folder=bench.folder))
        yield compare(f"{title}, whole command", partial(_once, words=words))
        if stand_in is PLANE:
            yield row(f"{title}, first run after installing", *(_once(command, words, True) for command in both))
    yield compare("a paced volume, from last readout to last image", partial(_paced, bench))


def _large(bench: Bench, simulation: Simulation, roles: list[str], beside_release: bool = True) -> Rows:
    """One run of each, since they take long."""
    scan, seconds = simulated(bench, simulation), []
    for name, command in (
        list(zip((RELEASE, "now"), commands(), strict=True)) if beside_release else [("now", PHASECYCLE)]
    ):
        measured = measure(partial(run, command, *recon_words(bench, scan)), budget_s=0)
        seconds.append(measured.seconds)
        cost = {"s": measured.seconds, "times as fast": seconds[0] / measured.seconds, "peak GiB": measured.peak_gib}
        images = {role: volume_of(read_images(bench.folder / "images.h5"), role) for role in roles}
        yield {"version": name, "file, GB": scan.path.stat().st_size / 1e9} | cost | scan.scorer(images)


def large_liver(bench: Bench) -> Rows:
    scan = Simulation("water_fat", (64, 192, 256), coils=32, acceleration=4, te_ms=echo_train(6))
    return _large(bench, scan, ["fat_fraction"])


def large_stars(bench: Bench) -> Rows:
    scan = Simulation("water_fat", (48, 256, 256), coils=16, te_ms=echo_train(6), trajectory="radial", shots=200)
    return _large(bench, scan, ["fat_fraction"], beside_release=False)


def large_flow(bench: Bench) -> Rows:
    scan = replace(CASES["flow_4d"], shape=(140, 160, 192), frames=20)
    return _large(bench, scan, ["velocity_read", "velocity_phase", "velocity_slice"])
