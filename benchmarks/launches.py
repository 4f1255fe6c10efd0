"""Count the CUDA path's launches. The tests' stand-in for CuPy does that without a card."""

import sys
from importlib import import_module

from benchmarks.measure import Bench, Rows
from recon.backends.cuda import backend as cuda

FEW, MANY = 24, 32  # iterations; the difference leaves out the set-up


def launches(_: Bench) -> Rows:
    stand_in, examples = import_module("tests.support.strict_cupy"), import_module("tests.support.examples").EXAMPLES
    real = sys.modules.pop("cupy", None)
    sys.modules["cupy"] = stand_in.make_module()
    cuda.opened.clear()
    try:
        for name in ("partial Fourier", "six echoes", "aliased cine", "4D flow"):
            reconstruct, kspace, _role = examples[name]()
            counts = []
            for iterations in (FEW, FEW, MANY):  # the first run may also test the card
                stand_in.card.launches.clear()
                reconstruct(kspace, device="cuda", max_iterations=iterations)
                counts.append(len(stand_in.card.launches))
            yield {"Scan": name, "Own kernels launched per iteration": (counts[2] - counts[1]) / (MANY - FEW)}
    finally:
        del sys.modules["cupy"]
        sys.modules.update({"cupy": real} if real else {})
        cuda.opened.clear()
