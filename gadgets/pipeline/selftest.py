"""Small reconstructions that warm the kernels and compare a GPU with the CPU, and the doctor's report."""

import logging
import os
import platform
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from gadgets.mrd.header import Header
from gadgets.mrd.limits import UNKNOWN_MEMORY, machine_memory
from gadgets.pipeline.planner import Planner
from gadgets.settings import Settings
from gadgets.simulate.scans import CASES, echo_train
from gadgets.version import VERSION
from recon.backends import choice, comparison
from recon.backends.cuda import backend as cuda
from recon.backends.threads import CORES
from recon.errors import DeviceError

log = logging.getLogger("phasecycle")
GROSS_DIFFERENCE = 0.15  # between whole reconstructions, which amplify rounding up to the level of their noise
_SMALL = {"coils": 4, "acceleration": 2, "oversampling": 1}
SCANS = {
    "partial_fourier": (replace(CASES["partial_fourier"], shape=(1, 48, 45), **_SMALL), "magnitude"),  # type: ignore[arg-type]
    "water_fat": (replace(CASES["water_fat"], shape=(1, 48, 45), te_ms=echo_train(4), **_SMALL), "water"),  # type: ignore[arg-type]
    "flow": (replace(CASES["flow_4d"], shape=(16, 18, 17), frames=4, **_SMALL), "angiogram"),  # type: ignore[arg-type]
}


def small_reconstruction(application: str, device: str) -> np.ndarray:
    scan, role = SCANS[application]
    settings = Settings(device=device, max_iterations=20, tolerance=0)
    (planned,) = Planner(Header(scan.header()), settings).plan(scan.readouts())
    return planned.job.run().volumes[role]


@cache
def _on_cpu(application: str) -> np.ndarray:
    return small_reconstruction(application, "cpu")


def warm_up() -> None:
    for application in SCANS:
        _on_cpu(application)


def _faults(device: str) -> list[str]:
    """Each kernel is compared closely. Whole reconstructions then show that the rest of CuPy works at all."""
    kernels = choice.run_on(device, lambda backend: list(comparison.differences(backend)))
    faults = [f"{name} {difference:.1e}" for name, difference in kernels if not difference < comparison.AGREEMENT]
    for name in () if faults else SCANS:
        difference = np.linalg.norm(small_reconstruction(name, device) - _on_cpu(name)) / np.linalg.norm(_on_cpu(name))
        faults += [] if difference < GROSS_DIFFERENCE else [f"{name} {difference:.1e}"]
    return faults


def _verdict(device: str) -> tuple[str, bool]:
    try:
        faults = _faults(device)
    except Exception as error:  # whatever a broken card or driver raises, it must not be used
        return f"failed: {error}", False
    return (f"DISAGREES with the CPU ({', '.join(faults)})", False) if faults else ("agrees with the CPU", True)


def vet_cards(device: str) -> None:
    """Bar the cards that fail the comparison. Asking for such a card by name is an error."""
    if device == "cpu":
        return
    for name in (f"cuda:{i}" for i in range(cuda.count_devices())):
        text, passed = _verdict(name)
        log.log(logging.INFO if passed else logging.WARNING, "%s %s", name, text)
        if not passed:
            choice.distrusted[name] = f"{name} {text}; run `phasecycle doctor`, or set device=cpu."
    if device != "auto":
        choice.run_on(device, lambda backend: None)


def examine() -> Iterator[tuple[str, str, bool]]:
    """Lines of (subject, finding, whether all is well)."""
    yield "phasecycle", f"{VERSION} on Python {platform.python_version()}, {platform.machine()}", True
    installed = {(package.metadata["Name"] or "").lower(): package.version for package in metadata.distributions()}
    for name in ("numpy", "scipy", "numba", "ducc0", "h5py", "ismrmrd", "gadgetron", "pydicom", "distributed"):
        yield name, installed.get(name, "not installed"), True
    yield (
        "cupy",
        next((version for name, version in installed.items() if name.startswith("cupy")), "not installed"),
        True,
    )
    yield "Gadgetron", _gadgetron(), True
    warm_up()
    memory = "unknown memory" if machine_memory() == UNKNOWN_MEMORY else f"{machine_memory() / 2**30:.0f} GiB"
    yield "cpu", f"{CORES} threads, {memory}; all applications ran", True
    try:
        cuda.open_device(0)
    except DeviceError as error:
        yield "cuda", str(error), True
    for index in range(cuda.count_devices()):
        text, passed = _verdict(f"cuda:{index}")
        yield f"cuda:{index}", f"{cuda.device_name(index)}: {text}", passed


def _gadgetron() -> str:
    program = shutil.which("gadgetron")
    home = os.environ.get("GADGETRON_HOME") or (program and Path(program).resolve().parent.parent)
    if not home:
        return "not found; `phasecycle serve` works without it"
    folder = Path(home) / "share" / "gadgetron" / "config"
    count = len(list(folder.glob("phasecycle_*.xml")))
    return f"{home}, " + (
        f"{count} phasecycle chains installed" if count else f"no chains: run `phasecycle chains --install {folder}`"
    )
