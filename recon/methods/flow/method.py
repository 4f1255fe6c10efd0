"""Magnitude, background phase and velocity, jointly from velocity-encoded k-space."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recon.backends import Array, Maps, move, to_host
from recon.encodings.base import Encoding
from recon.encodings.samples import Samples
from recon.methods.base import Method
from recon.methods.flow.checks import SPARSE_SHARE, doubt_faint_vessels, doubt_sparse_lattice, doubt_starved_frames
from recon.methods.flow.divergence import remove_weak_divergence
from recon.methods.flow.encoding_check import doubt_divergent_flow
from recon.methods.flow.initial import decode, eddy_offsets, faintest_signal, remaining_offsets
from recon.methods.flow.regularisers import has_divergence, is_volume, published, regularisers
from recon.methods.flow.schemes import DIRECTIONS, FlowOptions, FlowProtocol
from recon.methods.flow.time_courses import gains_from_second_pass, may_gain_from_second_pass, refine_time_courses
from recon.methods.flow.uncertainty import velocity_errors
from recon.methods.initial_images import initial_images
from recon.models.base import Variable, last_damping
from recon.models.phase import PhaseModel
from recon.priors.wavelet import SHORTEST_AXIS
from recon.problem import Problem
from recon.solver import effective_noise, solve

RESTORED_WEIGHT = 0.4  # of the noise that data consistency brings back; more would blur small vessels
SECOND_PASS_IMAGES = 24  # complex volumes for each frame: the courses of its conjugate gradients, and their filters


class FlowEstimates(NamedTuple):
    magnitude: Array  # (frame, x, z, y)
    velocities: Array  # (direction, frame, x, z, y), as phases


class Flow(Method[Array, FlowEstimates]):
    """Minimises 1/2 |y - A x|^2 plus priors on m, p and v, where set e is x_e = m exp(i (p + P_e v + o_e)).

    P is the scheme's matrix of first moments, and o the known offsets: the Maxwell terms and the eddy currents.
    """

    options: FlowOptions
    protocol: FlowProtocol

    kspace_axes = "frame", "encode"
    extra_images = 4  # the velocities pass through a second prior, and the results outlive the solve
    has_one_misfit = True

    @property
    def summary(self) -> str:
        protocol = self.protocol
        venc = ", ".join(f"{venc:g}" for venc in self.protocol.venc_cm_s)
        said = f"{protocol.scheme.name} encoding, VENC {venc} cm/s, precession {self.options.precession or 1:+d}"
        return said if protocol.concomitant_phase is None else f"{said}, Maxwell corrected"

    def check_acquisition(self, kspaces: Sequence[Samples]) -> None:
        for kspace in kspaces:
            doubt_starved_frames(kspace)
            doubt_sparse_lattice(kspace)

    def initial_estimate(self, problem: Problem) -> Array:
        """The known (encode, x, z, y) offsets."""
        offsets = problem.home.xp.zeros((len(self.protocol.scheme.matrix), *problem.grid), "f4")
        if self.protocol.concomitant_phase is not None:
            offsets += move(self.protocol.concomitant_phase, problem.home)
        if self.options.background_correction:
            offsets += eddy_offsets(problem, offsets, self.protocol.scheme, self.options)
        return offsets

    def model(self, encoding: Encoding, offsets: Array) -> PhaseModel:
        options = self.options
        scheme = self.protocol.scheme
        # Aliasing along one axis alone takes longer to clear.
        iterations = 3 if encoding.is_incoherent else 8 if is_volume(encoding) else 32
        images = initial_images(encoding, options.seed, iterations, options.temporal_prior)
        magnitude, phases = decode(images, offsets, scheme, options.unwrap_velocity, encoding)
        return PhaseModel(magnitude, phases, scheme.matrix, [], offsets=offsets)

    def regularisers(self, model: PhaseModel, encoding: Encoding) -> dict[str, Variable]:
        chosen = published if self.options.solver == "reference" else regularisers
        return chosen(model, encoding, self.options, self.protocol)

    def estimates(self, model: PhaseModel, images: Array, encoding: Encoding, offsets: Array) -> FlowEstimates:
        """The magnitude, and the velocities as phases. Two sets of coil maps are joined by their power."""
        if self.options.solver == "fast":
            self._refit(model, images, encoding)
            if self._learns_time_courses and gains_from_second_pass(encoding):
                self._second_pass(model, images, encoding, offsets)
        magnitude = model.magnitudes[0]
        velocities = model.phases[1:]
        magnitude *= encoding.set_gains
        if len(magnitude) == 1:
            return FlowEstimates(abs(magnitude[0]), velocities[:, 0])
        power = magnitude**2
        joined = (velocities * power).sum(axis=1) / (power.sum(axis=0) + 1e-20)
        return FlowEstimates(encoding.backend.xp.sqrt(power.sum(axis=0)), joined)

    def _copies(self, kspace: Samples) -> float:
        has_second_pass = self._learns_time_courses and may_gain_from_second_pass(kspace)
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

    def _second_pass(self, model: PhaseModel, images: Array, encoding: Encoding, offsets: Array) -> None:
        matrix = self.protocol.scheme.matrix
        if self.options.background_correction and is_volume(encoding):
            offsets = offsets + remaining_offsets(images, offsets, encoding, self.options)
        refine_time_courses(model, encoding, matrix, offsets)
        if is_volume(encoding):  # the lattice's aliases are gone, and the spatial priors do the rest better
            model = PhaseModel(model.magnitudes, model.phases, matrix, model.variables, offsets=offsets)
            images = self._data_consistency(encoding, solve(encoding, model, self.options).images)[0]
            self._refit(model, images, encoding)

    def maps(self, estimates: FlowEstimates, problem: Problem) -> Maps:
        """Velocities are in cm/s, positive towards rising index. The angiogram is magnitude times speed / VENC."""
        scheme = self.protocol.scheme
        magnitude, velocities = estimates
        speed = problem.home.xp.sqrt(sum(component**2 for component in velocities))
        magnitude *= problem.scale  # in place, since 4D flow is large
        velocities /= (self.options.precession or 1) * scheme.gain
        encoded = dict(zip(scheme.directions, velocities, strict=True))
        named = {f"velocity_{name}": encoded.get(direction) for direction, name in enumerate(DIRECTIONS)}
        return {"magnitude": magnitude, "angiogram": magnitude * speed / math.pi, **named}

    def error_maps(self, maps: Maps, offsets: Array, problem: Problem, noise: float) -> Maps:
        return velocity_errors(
            maps["magnitude"], noise * problem.scale, offsets, self.protocol.scheme, self.options, problem
        )

    def check(self, maps: Maps, estimates: FlowEstimates, problem: Problem) -> None:
        kspace = problem.kspaces[0]
        if len(self.protocol.scheme.directions) == 3 and min(kspace.grid) >= SHORTEST_AXIS:
            doubt_divergent_flow(maps["magnitude"], estimates.velocities, problem.noise * problem.scale, self.protocol)
        if kspace.grid[1] == 1 and kspace.sampled_share < SPARSE_SHARE:
            speed = np.linalg.norm(to_host(estimates.velocities), axis=0) * self.protocol.scheme.gain
            doubt_faint_vessels(to_host(maps["magnitude"]) / problem.scale, speed, problem.noise, kspace.sampled_share)
