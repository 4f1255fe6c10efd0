"""Try a real card: the CUDA tests, and whole scans against the CPU. It needs no network, and under ten minutes."""

import multiprocessing
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import phasecycle
from benchmarks.launches import WHOLE_SCANS
from benchmarks.measure import Bench, describe_machine
from benchmarks.scans import simulated
from phasecycle.simulate.scans import Simulation
from recon.backends.cuda import backend as cuda
from recon.errors import DeviceError

ALL_S = 560
TESTS_S = 300
AGREEMENT = 0.03  # of the intensities. Whole solves amplify rounding; the stand-in for CuPy stays under a third of this
HEADINGS = "Scan", "Agrees", "Difference", "GPU, first s", "GPU, s", "CPU, s", "Times as fast"


class Compared(NamedTuple):
    difference: float
    has_same_doubts: bool
    first_s: float  # with whatever CuPy has yet to compile
    gpu_s: float
    cpu_s: float

    @property
    def agrees(self) -> bool:
        return self.difference < AGREEMENT and self.has_same_doubts


def compare(simulation: Simulation, role: str) -> Compared:
    """From a file to images, in a warm process."""
    seconds = []
    images = {}
    with tempfile.TemporaryDirectory() as folder:
        path = simulated(Bench(Path(folder), "cuda", None), simulation).path
        for device in ("cpu", "cuda", "cuda", "cpu"):
            start = time.perf_counter()
            images[device] = phasecycle.reconstruct(path, device=device)
            seconds.append(time.perf_counter() - start)
    got, wanted = (np.nan_to_num(images[device][role]) for device in ("cuda", "cpu"))
    difference = float(np.linalg.norm(got - wanted) / np.linalg.norm(wanted))
    return Compared(difference, bool(images["cuda"].doubts) == bool(images["cpu"].doubts), *seconds[1:])


def run_tests() -> tuple[bool, str]:
    """Whether they passed, and the end of what they said."""
    command = [sys.executable, "-m", "pytest", "tests/cuda", "-m", "gpu", "-q", "--tb=line", "-p", "no:cacheprovider"]
    try:
        done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=TESTS_S)
    except subprocess.TimeoutExpired:
        return False, f"They did not end within {TESTS_S} s."
    return done.returncode == 0, "\n".join((done.stdout + done.stderr).splitlines()[-25:])


def compare_by(deadline: float, simulation: Simulation) -> Compared | str:
    """In a process of its own, which can be ended if the card hangs. Text says why there is no result."""
    role = "water" if simulation.application == "water_fat" else "magnitude"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(compare, (simulation, role)).get(max(deadline - time.monotonic(), 0))
        except multiprocessing.TimeoutError:
            return "it ran out of time"
        except Exception as error:  # whatever a card or its driver raises belongs on the page
            return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def write_page(path: Path, machine: str, tests: str, scans: dict[str, Compared | str]) -> None:
    lines = ["# GPU check", "", machine, "", "## Tests", "", "```", tests, "```", "", "## Whole scans", ""]
    lines += [f"| {' | '.join(HEADINGS)} |", "|---" * len(HEADINGS) + "|"]
    for name, row in scans.items():
        if isinstance(row, str):
            lines.append(f"| {name} | no: {row} |")
            continue
        figures = row.difference, row.first_s, row.gpu_s, row.cpu_s, row.cpu_s / row.gpu_s
        lines.append(f"| {name} | {'yes' if row.agrees else 'no'} | {' | '.join(f'{one:.3g}' for one in figures)} |")
    path.write_text("\n".join(lines) + "\n")


@click.command()
@click.argument("page", type=click.Path(dir_okay=False, path_type=Path), default="gpu-check.md")
def main(page: Path) -> None:
    """Write PAGE. The exit status is 1 if a test fails, or a scan disagrees with the CPU."""
    deadline = time.monotonic() + ALL_S
    try:
        cuda.open_device(0)
    except DeviceError as error:
        raise click.ClickException(f"{error.cause}; this check needs a card, and the cuda extra.") from None
    machine = f"{cuda.device_name(0)}; {describe_machine()}"
    passed, tests = run_tests()
    scans = {name: compare_by(deadline, simulation) for name, simulation in WHOLE_SCANS.items()}
    write_page(page, machine, tests, scans)
    click.echo(page.read_text())
    sys.exit(not (passed and all(isinstance(row, Compared) and row.agrees for row in scans.values())))


if __name__ == "__main__":
    main()
