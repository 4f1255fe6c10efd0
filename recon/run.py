"""The one way in which a method is run, for arrays, files, the server and the gadget alike."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from recon.adoption import BetterReading
from recon.backends import Array, Backend, Maps, each_array, get_backend, move
from recon.backends.choice import run_on
from recon.checks import QUIETEST_NOISE, judge_fit
from recon.coils.calibration import Measurement
from recon.comparison import faults_of
from recon.errors import DeviceError, gpu_failure
from recon.findings import Finding, collect_findings
from recon.methods.base import Method
from recon.problem import Problem
from recon.result import Result
from recon.withholding import carry_out

SECOND_TRY = 1 / 4  # of the memory that was planned


def run(
    method: Method, measurements: Sequence[Measurement], home: Backend | None = None, known: Sequence[Finding] = ()
) -> Result:
    """Choose and test a device, calibrate the coils, solve slab by slab, and judge the result.

    `measurements` are one volume, or the 2D slices of a stack. `home` is where the caller's arrays live, and the
    result's will: by default on the host. Findings are reported at the end, or on a failure, and are in the result,
    with those that are `known` already.
    """
    home = home or get_backend("cpu")
    method = replace(method, _home=home.name)
    kspaces = [measurement.kspace for measurement in measurements]
    device = method.options.wanted_device
    device = home.name if device == "auto" and home.name != "cpu" else device
    with collect_findings(list(known), pass_on=True) as findings:
        while True:
            settled = len(findings)
            try:
                method.check_acquisition(kspaces)
                solve = partial(_solve_within_memory, method, measurements, home)
                misfit, maps, used = run_on(device, solve, this_thread=home.name != "cpu")
                break
            except BetterReading as better:
                findings[settled:] = [better.finding]
                method = method.adopting(better.finding.settings)
        findings[:] = carry_out(findings, maps, method.options.withhold)
    return Result(maps, misfit[:, :, 0, :, 0], method, findings, used)


def _solve_within_memory(
    method: Method, measurements: Sequence[Measurement], home: Backend, backend: Backend
) -> tuple[Array, Maps, str]:
    """A GPU may hold less than was planned, as when another program has taken some. It then gets thinner slabs."""
    try:
        with backend.select():
            return _solve_on(method, measurements, home, backend)
    except DeviceError as error:
        if error.code != "memory_limit" or method.priors:  # a user's prior needs whole images
            raise
    planned = method.memory_needs([one.kspace for one in measurements]).solve / 2**30
    gib = SECOND_TRY * min(planned, method.options.working_memory_gib or planned)
    thinner = replace(method, options=replace(method.options, working_memory_gib=max(gib, 1e-4)))
    return _solve_on(thinner, measurements, home, backend)


def _solve_on(
    method: Method, measurements: Sequence[Measurement], home: Backend, backend: Backend
) -> tuple[Array, Maps, str]:
    """The misfit and the maps, at `home`, and the name of the device."""
    if faults := faults_of(backend):
        raise gpu_failure(f"{backend.name} DISAGREES with the CPU ({', '.join(faults)})")
    kspace = measurements[0].kspace
    problem = Problem(measurements, method.options, backend, method._copies(kspace))
    initial = method.initial_estimate(problem)
    estimates, fit = problem.solve(method.solve_slab, initial)
    if not method.options.uncertainty:
        initial = None  # it holds whole volumes
    fit = fit.sum(axis=1, keepdims=True) if method.has_one_misfit else fit
    misfit = judge_fit(fit, problem.noise, kspace.suspects)
    maps = method.maps(estimates, problem)
    method.check(maps, estimates, problem)
    if method.options.uncertainty:
        del estimates
        noise = max(problem.noise, QUIETEST_NOISE) * max(float(misfit.mean()), 1)
        maps |= method.error_maps(maps, initial, problem, noise)
    return move(misfit, home), each_array(lambda one: move(one, home).reshape(-1, *one.shape[-4:]), maps), backend.name
