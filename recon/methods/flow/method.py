"""Magnitude, background phase and velocity, jointly from velocity-encoded k-space."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.backends import Array, Backend, backend_of, move, to_host, voxelwise
from recon.checks import QUIETEST_NOISE, measure_fit
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.methods.flow.aliasing import unwrap_cycle
from recon.methods.flow.background import fit_background
from recon.methods.flow.divergence import remove_weak_divergence
from recon.methods.flow.checks import doubt_starved_frames
from recon.methods.flow.schemes import DIRECTIONS, FlowOptions, Scheme
from recon.methods.flow.vessels import doubt_faint_vessels
from recon.methods.initial_images import initial_images
from recon.models.base import Variable, last_damping
from recon.models.phase import PhaseModel
from recon.priors import Prior
from recon.priors.divergence_free import DivergenceFreePrior
from recon.priors.temporal import TemporalPrior
from recon.priors.wavelet import SHORTEST_AXIS, WaveletPrior
from recon.problem import SOLVER_COPIES, Problem
from recon.solver import NOISE_FLOOR, effective_noise, enforce_data_consistency, solve

DIVERGENT_WEIGHT = 0.3  # more would blur the places where a vessel leaves the volume
DIVERGENT_PERIOD = 4  # iterations; more often gains nothing
SPARED_SHARE = 0.85  # of the shrinkage that is due to noise; that due to aliasing is never spared
SPARSE_SHARE = 0.3  # of the lines; with more, coils alone unfold a slice
CLEAR_MOTION = 1.5  # times the threshold
MAGNITUDE_WEIGHT = RESTORED_WEIGHT = 0.4  # of the noise, which many shrinkages share; more would blur small vessels


@dataclass(frozen=True)
class FlowImages:
    """Velocities are in cm/s, positive towards rising index, and None along directions not encoded."""

    magnitude: Array
    angiogram: Array  # magnitude times speed, in units of the VENC
    misfit: Array  # what the model leaves unexplained of each frame's samples, in units of the noise
    velocity_read: Array | None = None
    velocity_phase: Array | None = None
    velocity_slice: Array | None = None


def reconstruct_flow(
    measurements: Sequence[Measurement],
    options: FlowOptions,
    backend: Backend,
    *,
    venc_cm_s: Sequence[float],
    voxel_mm: Sequence[float],
    known_phase: Array | None = None,
    sign: int = 1,
) -> FlowImages:
    """Images are (frame, x, z, y), and `voxel_mm` is (x, z, y). `known_phase` (encode, x, z, y) is removed.

    `sign` is -1 for data that precess the other way.
    """
    sets = measurements[0].kspace.shape[0]
    scheme = Scheme.plan(sets, venc_cm_s, options)
    for measurement in measurements:
        doubt_starved_frames(measurement.kspace)
    # The velocities pass through a second prior, and the results outlive the solve: four images more.
    problem = Problem(measurements, options, backend, copies=SOLVER_COPIES + 4 / sets)
    xp = problem.home.xp
    offsets = xp.zeros((sets, *problem.grid), "f4")
    if known_phase is not None:
        offsets += move(known_phase, problem.home)
    if options.background_correction:
        offsets += _eddy_offsets(problem, offsets, options)
    magnitude, velocities, fit = problem.solve(
        partial(_solve_flow, options=options, scheme=scheme, voxel_mm=voxel_mm), offsets
    )
    speed, kspace = xp.sqrt(sum(component**2 for component in velocities)), problem.kspaces[0]
    share = kspace.sampled_share
    if kspace.grid[1] == 1 and share < SPARSE_SHARE:
        doubt_faint_vessels(to_host(magnitude), to_host(speed), problem.noise, share)
    magnitude *= problem.scale
    angiogram = magnitude * speed / math.pi
    velocities /= sign * scheme.gain
    named = {f"velocity_{DIRECTIONS[d]}": velocities[i] for i, d in enumerate(scheme.directions)}
    return FlowImages(magnitude, angiogram, problem.judge(fit.sum(axis=1, keepdims=True))[0], **named)


def _eddy_offsets(problem: Problem, known: Array, options: FlowOptions) -> Array:
    """Offsets are smooth, so a low-resolution look gives them before the main solve needs them."""
    xp = problem.home.xp
    encoding, positions = problem.low_resolution(24 if min(problem.kspaces[0].grid) > 8 else 96)
    images = initial_images(encoding, options, 10)[0][:, 0]
    for axis in (0, 2) if encoding.stacked else (0, 1, 2):
        nearest = np.clip(np.rint(positions[axis]).astype(int), 0, problem.grid[axis] - 1)
        known = xp.take(known, xp.asarray(nearest), axis=axis + 1)
    images = images * xp.exp(-1j * known[:, None])
    return fit_background(images, encoding.noise, positions, problem.grid, options.background_order, encoding.stacked)


def _solve_flow(
    encoding: Encoding, offsets: Array, *, options: FlowOptions, scheme: Scheme, voxel_mm: Sequence[float]
) -> tuple[Array, Array, Array]:
    """The magnitude, the velocity phases and the fit to the samples."""
    xp = encoding.backend.xp
    # Aliasing along one axis alone takes longer to clear.
    iterations = 3 if encoding.is_incoherent else 8 if _is_volume(encoding) else 32
    (initial,) = initial_images(encoding, options, iterations, options.temporal_prior)
    magnitude, phases = _decode(initial, offsets, scheme, options.unwrap_velocity, encoding)
    del initial
    variables = _variables(encoding, magnitude, phases, options, scheme, voxel_mm)
    model = PhaseModel(magnitude, phases, scheme.matrix, variables, offsets=offsets)
    if options.solver == "reference":
        from recon.reference import solve_reference

        fit = measure_fit(encoding, solve_reference(encoding, model, options).astype("c8"))
    else:
        images, fit = enforce_data_consistency(encoding, solve(encoding, model, options).images)
        model.damping = last_damping(_faintest(encoding))  # however dim a vessel is, its samples now count
        model.follow(images)
        # The restored samples bring their noise back.
        for _ in range(2):
            variables[-1].shrink(RESTORED_WEIGHT * encoding.noise / effective_noise(encoding))
        if _divergence_applies(encoding, options, scheme):
            noise = 0.5 * encoding.noise * scheme.noise_gain * options.phase_weight
            remove_weak_divergence(phases[1:].reshape(3, -1, *encoding.grid), voxel_mm, noise)
    magnitude *= encoding.set_gains
    if magnitude.shape[1] == 1:
        return abs(magnitude[0, 0]), phases[1:, 0], fit
    power = magnitude[0] ** 2
    return xp.sqrt(power.sum(axis=0)), (phases[1:] * power).sum(axis=1) / (power.sum(axis=0) + 1e-20), fit


def _faintest(encoding: Encoding) -> float:
    """Below this, a voxel holds only noise and what is left of the aliasing."""
    return math.hypot(encoding.noise, NOISE_FLOOR * (1 - encoding.sampled_share), QUIETEST_NOISE)


def _is_volume(encoding: Encoding) -> bool:
    return not encoding.stacked and min(encoding.grid) >= SHORTEST_AXIS


def _divergence_applies(encoding: Encoding, options: FlowOptions, scheme: Scheme) -> bool:
    return options.divergence_free and _is_volume(encoding) and len(scheme.directions) == 3


def _decode(images: Array, offsets: Array, scheme: Scheme, unwrap: bool, encoding: Encoding) -> tuple[Array, Array]:
    """The model's magnitude and phases for some complex images."""
    backend = backend_of(images)
    xp = backend.xp
    faintest = _faintest(encoding)
    decoder, first = xp.asarray(scheme.decoder.astype("f4")), xp.asarray(scheme.matrix[0, 1:].astype("f4"))

    def polar(images: Array, offsets: Array) -> tuple[Array, Array, Array]:
        images = images * xp.exp(-1j * offsets)[:, None, None]
        return abs(images).mean(axis=0), xp.angle(images[0]), xp.angle(images[1:] * images[0].conj())

    def unwrap_difference(part: tuple[int, int]) -> None:
        differences[part] = unwrap_cycle(differences[part], magnitude[part[1]], faintest, encoding.stacked)

    def decoded(differences: Array, magnitude: Array, reference: Array) -> tuple[Array]:
        # Velocity in air is noise; starting it at rest keeps it from spreading into the walls.
        velocities = xp.tensordot(decoder, differences, 1) * (magnitude > faintest)
        return (xp.concatenate([(reference - xp.tensordot(first, velocities, 1))[None], velocities]),)

    magnitude, reference, differences = voxelwise(polar, images, offsets)
    if unwrap:
        backend.map(unwrap_difference, list(np.ndindex(*differences.shape[:2])))
    return magnitude[None], voxelwise(decoded, differences, magnitude, reference)[0]


def _in_turn(divergent: Prior, sparse: Prior) -> Prior:
    due = itertools.cycle([True] + [False] * (DIVERGENT_PERIOD - 1))

    def shrink(threshold: float, values: Array) -> Array:
        if next(due):
            values = divergent(DIVERGENT_WEIGHT * threshold, values)
        return sparse(threshold, values)

    return shrink


def _sparing(prior: Prior, share: float) -> Prior:
    """Gives a share of what the prior took back to the voxels that clearly move. Static tissue is denoised in full."""

    def shrink(threshold: float, values: Array) -> Array:
        before = values.copy()
        values = prior(threshold, values)
        power = values * values
        values += share * power / (power + (CLEAR_MOTION * threshold) ** 2 + 1e-20) * (before - values)
        return values

    return shrink


def _variables(
    encoding: Encoding, magnitude: Array, phases: Array, options: FlowOptions, scheme: Scheme, voxel_mm: Sequence[float]
) -> list[Variable]:
    xp, axes = encoding.backend.xp, encoding.image_axes
    tissue = xp.minimum(magnitude[0].mean(axis=(0, 1)), 1) ** 2

    def in_time(prior: Prior) -> Prior:
        return TemporalPrior(prior, tissue) if options.temporal_prior else prior

    def wavelets(seed: int, firmness: float = 0.0, taper: float = 1.0) -> Prior:
        return WaveletPrior("db2", 2, axes=axes, firmness=firmness, taper=taper, seed=(options.seed, seed))

    # A slice aliases along one axis alone, so what the priors take from a small vessel, the samples barely restore.
    if _is_volume(encoding):
        magnitude_prior, velocity_prior, strength = wavelets(0), wavelets(2, 1.0, 0.5), 1.0
    else:
        spared = SPARED_SHARE * (encoding.noise / effective_noise(encoding)) ** 2
        magnitude_prior, velocity_prior, strength = wavelets(0, 1.0, 0.4), _sparing(wavelets(2, 1.0, 0.3), spared), 0.7
    if _divergence_applies(encoding, options, scheme):
        # Spline wavelets are far from orthogonal and denoise less well, so they shrink the divergent part alone.
        velocity_prior = _in_turn(DivergenceFreePrior(voxel_mm, firmness=1.0, seed=(options.seed, 3)), velocity_prior)
    noise = effective_noise(encoding) / math.sqrt(len(scheme.matrix))
    return [
        Variable(magnitude, in_time(magnitude_prior), MAGNITUDE_WEIGHT * noise * options.magnitude_weight),
        Variable(phases[0], in_time(wavelets(1)), noise * options.phase_weight, cyclic=True),
        Variable(
            phases[1:],
            in_time(velocity_prior),
            strength * effective_noise(encoding) * scheme.noise_gain * options.phase_weight,
        ),
    ]
