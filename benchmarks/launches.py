"""What the CUDA path asks of a card and of its host. The tests' stand-in for CuPy counts that without a card."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any

import phasecycle
from benchmarks.measure import Bench, Rows
from benchmarks.release import FLOW, LIVER, STARS
from benchmarks.scans import simulated
from phasecycle.doctor import small_reconstruction
from phasecycle.simulate.scans import CASES
from recon.backends.cuda import backend as cuda

FEW = 24  # iterations; the difference from MANY leaves out the set-up
MANY = 32
WHOLE_SCANS = {
    "liver": LIVER,
    "stack of stars": replace(STARS, shape=(12, 192, 192), shots=150),
    "4D flow": replace(FLOW, shape=(40, 56, 64)),
    "cine": replace(CASES["flow"], shape=(1, 144, 192), frames=24),
}


@contextmanager
def stand_in_for_cupy() -> Iterator[Any]:
    stand_in = import_module("tests.support.strict_cupy")
    real = sys.modules.pop("cupy", None)
    sys.modules["cupy"] = stand_in.make_module()
    cuda.opened.clear()
    try:
        yield stand_in
    finally:
        del sys.modules["cupy"]
        sys.modules.update({"cupy": real} if real else {})
        cuda.opened.clear()


def launches(_: Bench) -> Rows:
    examples = import_module("tests.support.examples").EXAMPLES
    with stand_in_for_cupy() as stand_in:
        for name in ("partial Fourier", "six echoes", "aliased cine", "4D flow"):
            reconstruct, kspace, _role = examples[name]()
            counts = []
            for iterations in (FEW, FEW, MANY):  # the first run may also test the card
                stand_in.card.launches.clear()
                reconstruct(kspace, device="cuda", max_iterations=iterations)
                counts.append(len(stand_in.card.launches))
            yield {"Scan": name, "Own kernels launched per iteration": (counts[2] - counts[1]) / (MANY - FEW)}


def gpu_traffic(bench: Bench) -> Rows:
    """Of whole scans from a file. Each of CuPy's operations counts as one launch, though some take several."""
    with stand_in_for_cupy() as stand_in:
        small_reconstruction("radial", "cuda")  # this tests the card, and imports what a scan needs
        for name, simulation in WHOLE_SCANS.items():
            path = simulated(bench, simulation).path
            card = stand_in.card = stand_in.Card(free_bytes=80 << 30)
            start = time.process_time()
            phasecycle.reconstruct(path, device="cuda")
            host_s = time.process_time() - start - card.seconds
            yield {
                "Scan": name,
                "Launches": len(card.launches) + card.operations,
                "Uploads": len(card.uploads),
                "MB up": round(sum(card.uploads) / 1e6),
                "Downloads": len(card.downloads),
                "MB down": round(sum(card.downloads) / 1e6),
                "Host, processor s": host_s,
            }
