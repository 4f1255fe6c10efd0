"""Magnitude, background phase and velocity, jointly from velocity-encoded k-space."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from recon.backends import Array, Maps, move, to_host
from recon.checks import measure_fit
from recon.encodings.base import Encoding
from recon.encodings.samples import Samples
from recon.first_look.images import SLICE_ITERATIONS, iterations_for, low_rank_cine, wavelet_images
from recon.methods.base import Method, Solved
from recon.methods.flow.background import Offsets
from recon.methods.flow.checks import SPARSE_SHARE, doubt_faint_vessels, doubt_sparse_lattice, doubt_starved_frames
from recon.methods.flow.divergence import remove_weak_divergence
from recon.methods.flow.encoding_check import check_encoding
from recon.methods.flow.initial import decode, eddy_offsets, faintest_signal, is_sparse_cine
from recon.methods.flow.offset_step import step_offsets
from recon.methods.flow.regularisers import has_divergence, is_volume, published, regularisers
from recon.methods.flow.schemes import DIRECTIONS, FlowOptions, FlowProtocol, Scheme
from recon.methods.flow.strong_vessels import keep_strong_vessels
from recon.methods.flow.time_courses import (
    MOST_FRAMES,
    gains_from_second_pass,
    may_gain_from_second_pass,
    refine_time_courses,
)
from recon.methods.flow.uncertainty import velocity_errors
from recon.methods.sparsity import doubt_too_sparse
from recon.models.base import DAMPING, Variable, last_damping
from recon.models.phase import PhaseModel
from recon.off_resonance.focus import Focus, find_focus, focused
from recon.priors.wavelet import SHORTEST_AXIS
from recon.problem import Problem
from recon.solver import effective_noise, solve

RESTORED_WEIGHT = 0.4  # of the noise that data consistency brings back; more would blur small vessels
SECOND_ROUND = 14  # the acceleration from which a sparse volume gains by another round of its second pass
ROUND_ITERATIONS = 12  # of the joint solve in each
SLICE_JOINT_ITERATIONS = 20  # they give back the small vessels that low rank has blunted
# Twelve frames need 32, and any number needs 24. With 16, the error of an in vivo aorta's net flow doubles.
FRAME_ITERATIONS = 12 * 32
SECOND_PASS_IMAGES = 24  # complex volumes for each frame: the courses of its conjugate gradients, and their filters


class FlowStart(NamedTuple):
    offsets: Offsets  # the Maxwell terms and the eddy currents
    low_rank_iterations: int  # 0 unless the cine is sparse
    focus: Focus | None


class FlowEstimates(NamedTuple):
    magnitude: Array  # (frame, x, z, y)
    velocities: Array  # (direction, frame, x, z, y), as phases


class Flow(Method[FlowStart, FlowEstimates]):
    """Minimises 1/2 |y - A x|^2 plus priors on m, p and v, where set e is x_e = m exp(i (p + P_e v + o_e)).

    P is the scheme's matrix of first moments, and o the known offsets: the Maxwell terms and the eddy currents.
    """

    options: FlowOptions
    protocol: FlowProtocol

    kspace_axes = "frame", "encode"
    extra_images = 4  # the velocities pass through a second prior, and the results outlive the solve
    has_one_misfit = True
    is_joint = True

    @property
    def summary(self) -> str:
        protocol = self.protocol
        venc = ", ".join(f"{venc:g}" for venc in self.protocol.venc_cm_s)
        said = f"{protocol.scheme.name} encoding, VENC {venc} cm/s, precession {self.options.precession or 1:+d}"
        return said if protocol.concomitant_phase is None else f"{said}, Maxwell corrected"

    def check_acquisition(self, kspaces: Sequence[Samples]) -> None:
        doubt_too_sparse(kspaces[0])
        for kspace in kspaces:
            doubt_starved_frames(kspace)
            doubt_sparse_lattice(kspace)

    def _adoptable(self, kspace: Samples) -> tuple[str, ...]:
        has_divergence = len(self.protocol.scheme.directions) == 3 and min(kspace.grid) >= SHORTEST_AXIS
        return ("flow_encoding", "flow_matrix") if has_divergence else ()

    def with_open_choices(self, typed: Any, kspace: Samples) -> Method:
        return self if typed.flow_encoding or typed.flow_matrix else super().with_open_choices(typed, kspace)

    def adopting(self, settings: Mapping[str, Any]) -> Method:
        if not settings:
            return self
        options = replace(replace(self.options, flow_encoding=None, flow_matrix=None), **settings)
        scheme = Scheme.plan(len(self.protocol.scheme.matrix), self.protocol.venc_cm_s, options)
        return replace(self, options=options, protocol=replace(self.protocol, scheme=scheme), assumed=frozenset())

    def initial_estimate(self, problem: Problem) -> FlowStart:
        known = problem.home.xp.zeros((len(self.protocol.scheme.matrix), *problem.grid), "f4")
        if self.protocol.concomitant_phase is not None:
            known += move(self.protocol.concomitant_phase, problem.home)
        offsets = Offsets(known, (None,))
        if self.options.background_correction:
            eddies = eddy_offsets(problem, known, self.protocol.scheme, self.options)
            offsets = Offsets(known + eddies.phases, eddies.orders)
        kspace = problem.kspaces[0]
        iterations = iterations_for(kspace) if is_sparse_cine(kspace, self.options) else 0
        return FlowStart(offsets, iterations, find_focus(problem, self.protocol, self.options))

    def model(self, encoding: Encoding, start: FlowStart) -> PhaseModel:
        options = self.options
        scheme = self.protocol.scheme
        if start.low_rank_iterations:
            iterations = start.low_rank_iterations if is_volume(encoding) else SLICE_ITERATIONS
            images = low_rank_cine(encoding, options.seed, iterations, are_alike=True)
        else:
            images = wavelet_images(encoding, options.seed, _first_iterations(encoding), options.temporal_prior)
        offsets = start.offsets.phases
        magnitude, phases = decode(images, offsets, scheme, options.unwrap_velocity, encoding)
        return PhaseModel(magnitude, phases, scheme.matrix, [], offsets=offsets.copy())

    def solve_slab(self, encoding: Encoding, start: FlowStart) -> Solved:
        """A sparse cine starts so near its answer that a few joint iterations do; many would let the aliases back."""
        encoding = focused(encoding, start.focus)
        if not (start.low_rank_iterations and self._learns_time_courses and self.options.solver == "fast"):
            return super().solve_slab(encoding, start)
        model = self.model(encoding, start)
        model.variables = list(self.regularisers(model, encoding).values())
        if is_volume(encoding):
            for _ in range(1 + (encoding.sampled_share * SECOND_ROUND < 1)):
                self._second_pass(model, encoding, start.offsets, ROUND_ITERATIONS)
        else:
            step_offsets(model, encoding, self.protocol.scheme.matrix, start.offsets.orders)
            low_rank = model.magnitudes.copy(), model.phases.copy()
            self._solve_again(model, encoding, SLICE_JOINT_ITERATIONS)
            self._second_pass(model, encoding, start.offsets, iterations=None)
            keep_strong_vessels(model, *low_rank, encoding)
        images = encoding.backend.xp.empty(encoding.adjoint.shape, "c8")
        model.render(images)
        return Solved(_joined_sets(model, encoding), measure_fit(encoding, images))

    def regularisers(self, model: PhaseModel, encoding: Encoding) -> dict[str, Variable]:
        chosen = published if self.options.solver == "reference" else regularisers
        return chosen(model, encoding, self.options, self.protocol)

    def estimates(self, model: PhaseModel, images: Array, encoding: Encoding, start: FlowStart) -> FlowEstimates:
        if self.options.solver == "fast":
            self._refit(model, images, encoding)
            if self._learns_time_courses and gains_from_second_pass(encoding):
                self._second_pass(model, encoding, start.offsets, iterations=None)
        return _joined_sets(model, encoding)

    def _copies(self, kspace: Samples) -> float:
        may_gain = is_sparse_cine(kspace, self.options) or may_gain_from_second_pass(kspace)
        has_second_pass = self._learns_time_courses and may_gain
        return super()._copies(kspace) + SECOND_PASS_IMAGES * has_second_pass / kspace.shape[0]

    def _kept_images(self, encodes: int) -> float:
        return 1 + encodes / 2  # the magnitude, the angiogram and the velocities are real

    def _refit(self, model: PhaseModel, images: Array, encoding: Encoding) -> None:
        """Fit the model to the data-consistent images, and take out the noise that they bring back."""
        model.damping = last_damping(faintest_signal(encoding))  # however dim a vessel is, its samples now count
        model.follow(images)
        for _ in range(2):
            model.variables[-1].shrink(RESTORED_WEIGHT * encoding.noise / effective_noise(encoding))
        if has_divergence(encoding, self.options, self.protocol.scheme):
            noise = 0.5 * encoding.noise * self.protocol.scheme.noise_gain * self.options.phase_weight
            remove_weak_divergence(
                model.phases[1:].reshape(3, -1, *encoding.grid), self.protocol.solver_voxel_mm, noise
            )

    @property
    def _learns_time_courses(self) -> bool:
        """Not if the user has taken the priors into their own hands."""
        options = self.options
        return options.learn_time_courses and options.temporal_prior and bool(options.phase_weight) and not self.priors

    def _second_pass(self, model: PhaseModel, encoding: Encoding, offsets: Offsets, iterations: int | None) -> None:
        matrix = self.protocol.scheme.matrix
        if encoding.mask.shape[1] <= MOST_FRAMES:
            refine_time_courses(model, encoding, matrix)
        if is_volume(encoding):  # the aliases are gone, and the spatial priors do the rest better
            step_offsets(model, encoding, matrix, offsets.orders)
            self._solve_again(model, encoding, iterations)
            step_offsets(model, encoding, matrix, offsets.orders)

    def _solve_again(self, model: PhaseModel, encoding: Encoding, iterations: int | None) -> None:
        model.damping = DAMPING
        modelled = solve(encoding, model, self.options, iterations=iterations, is_joint=True).images
        self._refit(model, self._data_consistency(encoding, modelled)[0], encoding)

    def maps(self, estimates: FlowEstimates, problem: Problem) -> Maps:
        """Velocities are in cm/s, positive towards rising index. The angiogram is magnitude times speed / VENC."""
        scheme = self.protocol.scheme
        magnitude, velocities = estimates
        speed = problem.home.xp.sqrt(sum(component**2 for component in velocities))
        magnitude *= problem.scale  # in place, since 4D flow is large
        velocities /= (self.options.precession or 1) * scheme.gain
        encoded = dict(zip(scheme.directions, velocities, strict=True))
        named = {f"velocity_{name}": encoded.get(direction) for direction, name in enumerate(DIRECTIONS)}
        angiogram = magnitude * speed / math.pi
        is_4d = len(problem.image_axes) == 3 and angiogram.shape[-4] > 1
        mean = angiogram.mean(axis=-4, keepdims=True) if is_4d else None
        return {"magnitude": magnitude, "angiogram": angiogram, **named, "mean_angiogram": mean}

    def error_maps(self, maps: Maps, start: FlowStart, problem: Problem, noise: float) -> Maps:
        return velocity_errors(
            maps["magnitude"], noise * problem.scale, start.offsets.phases, self.protocol.scheme, self.options, problem
        )

    def check(self, maps: Maps, estimates: FlowEstimates, problem: Problem) -> None:
        kspace = problem.kspaces[0]
        if self._adoptable(kspace):
            noise = problem.noise * problem.scale
            check_encoding(maps["magnitude"], estimates.velocities, noise, self.protocol, self.assumed)
        if kspace.grid[1] == 1 and kspace.sampled_share < SPARSE_SHARE:
            phases = to_host(estimates.velocities) * self.protocol.scheme.gain
            doubt_faint_vessels(to_host(maps["magnitude"]) / problem.scale, phases, problem.noise, kspace.sampled_share)


def _first_iterations(encoding: Encoding) -> int:
    """Of the images that the joint solve starts from. In a slice, the aliases clear as fast as frames share lines."""
    if encoding.is_incoherent:
        return 3
    return 8 if is_volume(encoding) else min(max(round(FRAME_ITERATIONS / encoding.mask.shape[1]), 24), 32)


def _joined_sets(model: PhaseModel, encoding: Encoding) -> FlowEstimates:
    """Two sets of coil maps are joined by their power."""
    magnitude = model.magnitudes[0]
    velocities = model.phases[1:]
    magnitude *= encoding.set_gains
    if len(magnitude) == 1:
        return FlowEstimates(abs(magnitude[0]), velocities[:, 0])
    power = magnitude**2
    joined = (velocities * power).sum(axis=1) / (power.sum(axis=0) + 1e-20)
    return FlowEstimates(encoding.backend.xp.sqrt(power.sum(axis=0)), joined)
