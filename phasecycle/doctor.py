"""Small reconstructions that warm the kernels and compare a GPU with the CPU, and the doctor's report."""

import logging
import os
import platform
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import metadata
from pathlib import Path

import numpy as np

from gadgets.applications import faults, installed
from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.settings import parse_settings
from gadgets.version import VERSION
from phasecycle.simulate.scans import Simulation
from phasecycle.simulate.subject import echo_train
from recon import comparison
from recon.backends import choice
from recon.backends.cuda import backend as cuda
from recon.backends.limits import UNKNOWN_MEMORY, machine_memory
from recon.backends.threads import CORES
from recon.errors import DeviceError, InputError
from recon.findings import collect_findings, log
from recon.priors.wavelet import WaveletPrior

GROSS_DIFFERENCE = 0.15  # between whole reconstructions, which amplify rounding up to the level of their noise
PACKAGES = "numpy", "scipy", "numba", "finufft", "h5py", "ismrmrd", "gadgetron", "pydicom", "distributed", "cupy"
_small = partial(Simulation, shape=(1, 48, 45), coils=4, oversampling=1)
SCANS = {
    "flow": _small("flow", shape=(16, 18, 17), frames=4, noise=0.03),
    "cine": _small("flow", shape=(1, 32, 32), frames=8, acceleration=4, noise=0.02),  # it takes the second pass
    "water_fat": _small("water_fat", fraction=3 / 4, te_ms=echo_train(4)),
    "field_map": _small("field_map", te_ms=(2.4, 4.8, 7.2)),
    "partial_fourier": _small(fraction=5 / 8),
    "patches": _small(acceleration=4),
    "radial": _small(trajectory="radial", shape=(1, 48, 48), shots=40),
}


def small_reconstruction(application: str, device: str) -> np.ndarray:
    """Its intensities, which unlike its maps do not amplify the noise in the air."""
    scan = SCANS[application]
    settings = parse_settings(
        {"application": scan.application, "device": device, "max_iterations": "20", "tolerance": "0"}
    )
    (job,) = Planner(Header(scan.header()), settings).plan(scan.readouts())
    volumes = job.run().solved
    roles = job.plan.application.roles
    return np.concatenate([volume.ravel() for name, volume in volumes.items() if not roles[name].unit])


@cache
def _on_cpu(application: str) -> np.ndarray:
    return small_reconstruction(application, "cpu")


def warm_up(stopped: threading.Event | None = None, device: str = "cpu") -> None:
    """The CPU's kernels, which any scan may fall back on. On a GPU, CuPy compiles each operation at its first use."""
    for application in SCANS:
        if stopped and stopped.is_set():
            return
        _on_cpu(application)
        if device != "cpu" and cuda.count_devices():
            with collect_findings():  # a scan that meets the same fault reports it
                small_reconstruction(application, device)
    from recon.backends.cpu.shrinkage import LARGEST_FUSED  # Numba is slow to import

    WaveletPrior()(0.1, np.zeros((8, 8, LARGEST_FUSED // 63), "f4"))  # only large volumes go pass by pass


def _faults(device: str, is_thorough: bool) -> list[str]:
    """Each kernel is compared closely. Whole reconstructions also try the rest of CuPy, which is slow to compile."""
    if (kernels := choice.run_on(device, comparison.faults_of)) or not is_thorough:
        return kernels
    norm = np.linalg.norm
    differences = {
        name: norm(small_reconstruction(name, device) - _on_cpu(name)) / norm(_on_cpu(name)) for name in SCANS
    }
    return [f"{name} {difference:.1e}" for name, difference in differences.items() if not difference < GROSS_DIFFERENCE]


def _verdict(device: str, is_thorough: bool = True) -> tuple[str, bool]:
    try:
        found = _faults(device, is_thorough)
    except Exception as error:  # whatever a broken GPU or driver raises, it must not be used
        return f"failed: {error}", False
    return (f"DISAGREES with the CPU ({', '.join(found)})", False) if found else ("agrees with the CPU", True)


def vet_gpus(device: str) -> None:
    """Bar the GPUs that fail the comparison. Asking for such a GPU by name is an error."""
    if device == "cpu":
        return
    for name in (f"cuda:{i}" for i in range(cuda.count_devices())):
        text, passed = _verdict(name, is_thorough=False)
        log.log(logging.INFO if passed else logging.WARNING, "%s %s", name, text)
        if not passed:
            choice.distrusted[name] = f"{name} {text}"
    if device != "auto":
        choice.run_on(device, lambda backend: None)


@contextmanager
def warming(device: str, kernels: bool) -> Iterator[None]:
    """Vet the GPUs and load the kernels beside the work of this block. A GPU that is named must pass first."""
    stopped = threading.Event()

    def work() -> None:
        with suppress(InputError):  # a scan that meets the same fault reports it
            vet_gpus("auto" if device == "auto" else "cpu")
            if kernels:
                warm_up(stopped, device)
                log.info("The kernels are warm.")

    vet_gpus("cpu" if device == "auto" else device)
    thread = threading.Thread(target=work, name="phasecycle-warm")
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def examine() -> Iterator[tuple[str, str, bool]]:
    """Lines of (subject, finding, whether all is well)."""
    yield "phasecycle", f"{VERSION} on Python {platform.python_version()}, {platform.machine()}", True
    yield "applications", ", ".join(installed()), True
    for name, fault in faults().items():
        yield name, f"is faulty ({fault})", True
    packages = {(package.metadata["Name"] or "").lower(): package.version for package in metadata.distributions()}
    for name in PACKAGES:
        found = [version for package, version in packages.items() if package.split("-cuda")[0] == name]
        yield name, found[0] if found else "not installed", True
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
