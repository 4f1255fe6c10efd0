"""phasecycle at its defaults beside its peers at their best, coil maps included."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

import recon
from benchmarks import peers, shot_peers
from benchmarks.measure import PHASECYCLE, Bench, Measured, Rows, in_turns, measure, run
from benchmarks.scans import Scan, Volumes, chosen_scan, simulated
from gadgets.pipeline.jobs import Job
from phasecycle.doctor import warm_up
from phasecycle.simulate.scans import CASES, Simulation
from recon.backends import centred_fft
from recon.coils.calibration import Measurement
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.methods.flow.background import fit_background
from recon.methods.flow.method import Flow
from recon.methods.flow.schemes import DIRECTIONS
from recon.result import Result

PLANE = Simulation(shape=(1, 230, 180), fraction=5 / 8, noise=0.02, oversampling=1)
STARS = Simulation(shape=(4, 128, 128), trajectory="radial", shots=34, noise=0.02)
SPARSE_ECHOES = replace(CASES["water_fat"], shape=(160, 192, 4), fraction=1, oversampling=1)
TRIAL_ITERATIONS, FULL_ITERATIONS = 30, 100
WEIGHT_STEP, MOST_STEPS = 3, 4
AS_GOOD = 1.02  # an error within 2 % of a peer's lowest counts as its best


@dataclass(frozen=True)
class Peer:
    name: str
    reconstruct: Callable[[Any, float, int], np.ndarray]
    first_weight: float
    warm_up: Callable[[], None] | None = None


BART = Peer("BART", peers.bart, 0.004)
BART_LOW_RANK = Peer("BART, low rank", partial(peers.bart, low_rank=True), 0.004)
SIGPY = Peer("SigPy", peers.sigpy_l1, 0.002, peers.warm_sigpy)
PUBLISHED = Peer("published", peers.published, 1.0, peers.warm_sigpy)


def _afresh(job: Job) -> Result:
    """Non-Cartesian k-space keeps its density compensation, which would spare a repeated run that work."""
    return replace(job, measurements=[replace(part, kspace=replace(part.kspace)) for part in job.measurements]).run()


def _roles(job: Job, images: np.ndarray) -> Volumes:
    """What a peer's complex images give without further use of k-space. This step is not timed."""
    if len(images) == 1:
        return {"magnitude": abs(images)}
    if not isinstance(job.plan.method, Flow):
        kspace = CartesianKSpace.from_dense(np.moveaxis(centred_fft(images, (2, 3, 4)), 2, -1)[:, :, None])
        return replace(job, measurements=[Measurement(kspace)]).run().solved
    scheme = job.plan.method.protocol.scheme
    if job.plan.method.options.background_correction:
        images = images / np.quantile(abs(images), 0.99)
        grid = images.shape[2:]
        offsets = fit_background(
            images.mean(axis=1, keepdims=True), 0.1, [np.arange(n) for n in grid], grid, order=1, stacked=False
        )
        images = images * np.exp(-1j * offsets.phases[:, None])
    velocities = np.tensordot(scheme.decoder / scheme.gain, np.angle(images[1:] * images[0].conj()), 1)
    return {f"velocity_{DIRECTIONS[d]}": velocities[i][None] for i, d in enumerate(scheme.directions)}


def best_weight(error: Callable[[float], float], first: float) -> float:
    """Walk from `first` until both neighbours are no better."""
    rung = 0
    for _ in range(MOST_STEPS):
        last, rung = rung, min((rung, rung - 1, rung + 1), key=lambda rung: error(first * WEIGHT_STEP**rung))
        if rung == last:
            break
    return float(first * WEIGHT_STEP**rung)


class Comparison:
    def __init__(self, scan: Scan) -> None:
        self.scan, self.job = scan, scan.job()
        self.ours = measure(partial(_afresh, self.job), warm_up)
        self.peer_volumes: Volumes = {}

    def row(self, method: str, measured: Measured, volumes: Volumes) -> dict[str, Any]:
        cost = {"s": measured.seconds, "times ours": measured.seconds / self.ours.seconds, "GiB": measured.peak_gib}
        return {self.scan.name: method} | cost | self.scan.figures(volumes)

    def own_row(self, **settings: str) -> dict[str, Any]:
        measured = measure(self.scan.job(**settings).run, warm_up) if settings else self.ours
        name = " ".join(["phasecycle", *map("=".join, settings.items())])
        return self.row(name, measured, measured.result.solved)

    def peer_rows(self, peer: Peer) -> Rows:
        """The weight is picked against the answer. A second row shows if fewer iterations are as good."""

        def attempt(weight: float, iterations: int, budget_s: float = 5.0) -> tuple[Measured, Volumes]:
            work = partial(peer.reconstruct, self.job.measurements[0].kspace, weight, iterations)
            measured = measure(work, peer.warm_up, budget_s=budget_s)
            return measured, _roles(self.job, measured.result)

        trial = cache(lambda weight: attempt(weight, TRIAL_ITERATIONS, 2.0))
        weight = best_weight(lambda weight: self.scan.error(trial(weight)[1]), peer.first_weight)
        runs = {10: attempt(weight, 10), TRIAL_ITERATIONS: trial(weight)}
        runs[FULL_ITERATIONS] = attempt(weight, FULL_ITERATIONS)
        errors = {count: self.scan.error(volumes) for count, (_, volumes) in runs.items()}
        enough = min(count for count in runs if errors[count] <= AS_GOOD * min(errors.values()))
        self.peer_volumes = runs[enough][1]
        for count in sorted({enough, FULL_ITERATIONS}):
            yield self.row(f"{peer.name}, weight {weight:.2g}, {count} iterations", *runs[count])


def partial_fourier(bench: Bench) -> Rows:
    comparison = Comparison(chosen_scan(bench, "pf_brain_slab", PLANE))
    yield comparison.own_row()
    yield comparison.own_row(phase_cycling="off")
    for peer in (PUBLISHED, BART, SIGPY):
        yield from comparison.peer_rows(peer)


def detail(bench: Bench) -> Rows:
    """Magnitude scans without partial Fourier, with and without the pass on patches."""
    plane = replace(PLANE, fraction=1)
    for name, acceleration in (("detail_random_4x", 4), ("detail_random_8x", 8), ("detail_every_third_line", 3)):
        comparison = Comparison(chosen_scan(bench, name, replace(plane, acceleration=acceleration)))
        rows = comparison.own_row(), comparison.own_row(patch_pass="off"), *comparison.peer_rows(BART)
        yield from ({"scan": name, "method": row.pop(comparison.scan.name)} | row for row in rows)
    comparison = Comparison(simulated(bench, replace(plane, shape=(48, 128, 128), acceleration=6), noise_scan=False))
    for row in comparison.own_row(), comparison.own_row(patch_pass="off"):
        yield {"scan": "a simulated volume", "method": row.pop(comparison.scan.name)} | row


def _beside_shot_peers(scan: Scan) -> Rows:
    comparison = Comparison(scan)
    yield comparison.own_row()
    yield from comparison.peer_rows(Peer("BART", shot_peers.bart, 0.0013))
    yield from comparison.peer_rows(
        Peer("BART without density weights", partial(shot_peers.bart, weighted=False), 4e-4)
    )
    yield from comparison.peer_rows(Peer("SigPy", shot_peers.sigpy_l1, 0.002, shot_peers.warm_sigpy))


def radial(bench: Bench) -> Rows:
    return _beside_shot_peers(chosen_scan(bench, "nc_brain_radial", replace(STARS, shape=(1, 240, 240), shots=56)))


def stack_of_stars(bench: Bench) -> Rows:
    return _beside_shot_peers(simulated(bench, STARS, noise_scan=False))


def command(bench: Bench) -> Rows:
    scan = chosen_scan(bench, "pf_brain_slab", PLANE)
    folders = peers.bart_inputs(scan.kspace(), bench.folder)
    words = PHASECYCLE, "recon", scan.path, "-o", bench.folder / "images.h5", "--set", f"device={bench.device}"
    works: dict[str, Callable[[], None]] = {
        "phasecycle recon": partial(run, *words),
        "bart ecalib and pics": partial(peers.bart_commands, folders, BART.first_weight, FULL_ITERATIONS),
        "phasecycle --help": partial(run, PHASECYCLE, "--help"),
    }
    timings = in_turns(*(partial(measure, work, work, budget_s=5) for work in works.values()))
    for name, measured in zip(works, timings, strict=True):
        yield {scan.name: name, "s": measured.seconds}


def water_fat(bench: Bench) -> Rows:
    comparison = Comparison(chosen_scan(bench, "wf_liver_cs", CASES["water_fat"]))
    yield comparison.own_row()
    yield from comparison.peer_rows(BART)
    yield from comparison.peer_rows(replace(BART_LOW_RANK, first_weight=4e-4))


def sparse_water_fat(bench: Bench) -> Rows:
    for acceleration in 12, 20:
        scan = replace(SPARSE_ECHOES, acceleration=acceleration)
        yield from _beside_both_barts(simulated(bench, scan, noise_scan=False), f"{acceleration}x", 4e-4)


def sparse_flow(bench: Bench) -> Rows:
    for acceleration in 12, 20:
        stand_in = replace(CASES["flow_4d"], acceleration=acceleration, frames=16)
        scan = chosen_scan(bench, f"sparse_flow_{acceleration}x", stand_in)
        yield from _beside_both_barts(scan, f"{acceleration}x", 0.004)


def _beside_both_barts(scan: Scan, name: str, first_weight: float) -> Rows:
    comparison = Comparison(scan)
    rows = [comparison.own_row()]
    for peer in BART, replace(BART_LOW_RANK, first_weight=first_weight):
        rows += comparison.peer_rows(peer)
    return ({"scan": name, "method": row.pop(scan.name)} | row for row in rows)


def water_fat_reference(bench: Bench) -> Rows:
    scan = Simulation("water_fat", (1, 256, 256), acceleration=4, te_ms=(1.9, 2.7, 3.5), noise=0.005)
    comparison = Comparison(simulated(bench, scan))
    yield comparison.own_row()
    yield comparison.own_row(solver="reference", device="cpu")


def flow(bench: Bench) -> Rows:
    comparison = Comparison(chosen_scan(bench, "flow_4d", CASES["flow_4d"]))
    yield comparison.own_row()
    yield comparison.own_row(divergence_free="off")
    yield comparison.own_row(temporal_prior="off")
    yield comparison.own_row(divergence_free="off", temporal_prior="off")
    yield from (rows := list(comparison.peer_rows(replace(BART, name="BART (L1-ESPIRiT)", first_weight=0.016))))
    voxel_mm = comparison.job.plan.method.protocol.solver_voxel_mm
    trials = [_denoised(comparison.peer_volumes, voxel_mm, threshold) for threshold in (2, 4, 8, 16)]
    figures = comparison.scan.figures(min(trials, key=comparison.scan.error))
    yield rows[0] | {comparison.scan.name: "the same, then divergence-free denoising (not timed)"} | figures
    yield from comparison.peer_rows(BART_LOW_RANK)


def _denoised(volumes: Volumes, voxel_mm: tuple[float, ...], threshold: float) -> Volumes:
    roles, prior = (
        ("velocity_read", "velocity_slice", "velocity_phase"),
        recon.DivergenceFreePrior(voxel_mm, free_weight=0.5, firmness=1),
    )
    field = np.array([volumes[role] for role in roles], "f4")
    return dict(zip(roles, np.mean([prior(threshold, field.copy()) for _ in range(8)], axis=0), strict=True))
