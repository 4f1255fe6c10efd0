"""This checkout beside an earlier release, which is installed from git history. The two take turns."""

import atexit
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import server
from benchmarks.comparisons import PLANE
from benchmarks.measure import PHASECYCLE, Bench, Measured, Rows, in_turns, measure, memory_gib, run
from benchmarks.scans import Scan, chosen_scan, simulated
from gadgets.mrd.readouts import HEAD, Readout
from phasecycle.export.image_files import read_images
from phasecycle.scans import client
from phasecycle.simulate.demo import volume_of
from phasecycle.simulate.scans import CASES, NOISE_READOUTS, Simulation
from phasecycle.simulate.subject import echo_train

RELEASE = "ebdcd28"  # the latest
SCANS = {"pf_brain_slab": PLANE, "wf_liver_cs": CASES["water_fat"], "flow_4d": CASES["flow_4d"]}
LIVER = Simulation("water_fat", (32, 192, 256), coils=32, acceleration=4, te_ms=echo_train(6))
STARS = Simulation("water_fat", (12, 256, 256), coils=16, te_ms=echo_train(6), trajectory="radial", shots=200)
FLOW = replace(CASES["flow_4d"], shape=(70, 80, 96), frames=20)
# The command's own code, repeated in one process. It prints the quickest run after the first.
WARM_RUNS = """
import sys, time
from phasecycle.cli import cli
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
    for package in ("recon", "gadgets", "phasecycle"):  # as pip does for the release; it is worth half a second
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    run(PHASECYCLE, "doctor")
    return [_installed(), PHASECYCLE]


def recon_words(bench: Bench, scan: Scan) -> list[str]:
    settings = [word for pair in scan.settings.items() for word in ("--set", "=".join(pair))]
    return ["recon", str(scan.path), "-o", str(bench.folder / "images.h5"), *settings]


def row(work: str, old: Measured, new: Measured) -> dict[str, Any]:
    return {
        "work": work,
        "release, s": old.seconds,
        "now, s": new.seconds,
        "times as fast": old.seconds / new.seconds,
        "peak GiB": new.peak_gib or "",
    }


def _warm(command: str, words: list[str], folder: Path) -> Measured:
    python, environment = Path(command).with_name("python"), os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [python, "-c", WARM_RUNS, *words], cwd=folder, env=environment, capture_output=True, check=True
    )
    return Measured(None, float(done.stdout), 0.0)


def _once(command: str, words: list[str], fresh_cache: bool = False) -> Measured:
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile("w+") as log:
        environment, start = os.environ | ({"NUMBA_CACHE_DIR": empty} if fresh_cache else {}), time.perf_counter()
        with subprocess.Popen([command, *words], env=environment, stderr=log) as process:
            peak_gib = 0.0
            while process.poll() is None:
                with suppress(OSError, ValueError):  # it may just have ended
                    peak_gib = memory_gib("VmHWM", process.pid)
                time.sleep(0.01)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
        return Measured(None, time.perf_counter() - start, peak_gib)


def _paced(bench: Bench, command: str, readouts: list[Readout]) -> Measured:
    with server.serving(bench, command) as (address, process):
        seconds = server.delay(address, LIVER, client.paced(readouts, LIVER.tr_ms))
        return Measured(None, seconds, memory_gib("VmHWM", process))


def release(bench: Bench) -> Rows:
    both = commands()

    def compare(work: str, take: Callable[..., Measured]) -> dict[str, Any]:
        return row(work, *in_turns(*(partial(take, command=command) for command in both), rounds=bench.rounds))

    for name, stand_in in SCANS.items():
        scan = chosen_scan(bench, name, stand_in)
        words, title = recon_words(bench, scan), name if bench.acceptance else f"simulated {stand_in.application}"
        yield compare(f"{title}, warm", partial(_warm, words=words, folder=bench.folder))
        yield compare(f"{title}, whole command", partial(_once, words=words))
        if stand_in is PLANE:
            yield row(f"{title}, first run after installing", *(_once(command, words, True) for command in both))


def volumes(bench: Bench) -> Rows:
    """Clinical volumes as a command."""
    old, new = commands()
    for work, simulation in (("liver", LIVER), ("stack of stars", STARS), ("4D flow", FLOW)):
        scan = simulated(bench, simulation)
        words = recon_words(bench, scan)
        times = in_turns(partial(_once, old, words), partial(_once, new, words), rounds=bench.rounds)
        yield row(work, *times)


def online(bench: Bench) -> Rows:
    """The liver at the scanner's pace, from its last readout to its last image."""
    readouts = list(LIVER.readouts())
    for order, stream in (("line by line", _line_by_line(readouts)), ("echo by echo", readouts)):
        paced = (partial(_paced, bench, command, stream) for command in commands())
        yield row(f"liver, {order}", *in_turns(*paced, rounds=bench.rounds))


def _line_by_line(readouts: list[Readout]) -> list[Readout]:
    """Echoes within partitions within lines, so that the centre of k-space is complete well before the end."""
    noise, lines = readouts[:NOISE_READOUTS], readouts[NOISE_READOUTS:]
    heads = np.frombuffer(b"".join(line.head for line in lines), HEAD).copy()
    order = np.lexsort([heads["idx"][name] for name in ("contrast", "kspace_encode_step_2", "kspace_encode_step_1")])
    heads["idx"] = heads["idx"][order]  # the flags and the time stamps stay in their places
    return noise + [Readout(head.tobytes(), lines[n].data) for head, n in zip(heads, order, strict=True)]


def _large(bench: Bench, simulation: Simulation, roles: list[str]) -> Rows:
    """One run, since it takes long."""
    scan = simulated(bench, simulation)
    measured = measure(
        partial(run, PHASECYCLE, *recon_words(bench, scan)), partial(run, PHASECYCLE, "doctor"), budget_s=0
    )
    images = {role: volume_of(read_images(bench.folder / "images.h5"), role) for role in roles}
    cost = {"file, GB": scan.path.stat().st_size / 1e9, "s": measured.seconds, "peak GiB": measured.peak_gib}
    yield cost | scan.scorer(images)


def large_liver(bench: Bench) -> Rows:
    return _large(bench, replace(LIVER, shape=(64, 192, 256)), ["fat_fraction"])


def large_stars(bench: Bench) -> Rows:
    return _large(bench, replace(STARS, shape=(48, 256, 256)), ["fat_fraction"])


def large_flow(bench: Bench) -> Rows:
    return _large(bench, replace(FLOW, shape=(140, 160, 192)), ["velocity_read", "velocity_phase", "velocity_slice"])


def large_sparse_flow(bench: Bench) -> Rows:
    scan = replace(FLOW, shape=(64, 160, 192), acceleration=20)
    return _large(bench, scan, ["velocity_read", "velocity_phase", "velocity_slice"])
