"""The steps that all multi-echo applications share, from k-space to a fitted model of species."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from recon.backends import Array, Backend
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.errors import InputError
from recon.findings import collect_findings, report
from recon.methods.initial_images import initial_images
from recon.models.base import Variable, last_damping
from recon.models.echoes import Echoes, EchoOptions, EchoProtocol
from recon.models.species import FIELD, SpeciesModel
from recon.off_resonance.choice import CorrectionChoice
from recon.off_resonance.corrections import Corrected, ReadoutCorrection
from recon.off_resonance.evolution import Evolution, unwrapped
from recon.priors.wavelet import WaveletPrior
from recon.problem import SOLVER_COPIES, Problem
from recon.solver import HEAD_START, effective_noise, enforce_data_consistency, solve

AMOUNT_WEIGHT = 0.25  # of the noise; as for any magnitude, more would blur texture that is real
DENSE_SHARE = 0.6  # of the initial iterations. Lines need them all: with so few, water and fat swap in a real breast


@dataclass(frozen=True)
class EchoFit(ABC):
    """Initial echo images give a starting field, from which all unknowns are solved jointly from k-space."""

    echoes: Echoes
    options: EchoOptions
    protocol: EchoProtocol

    initial_iterations: ClassVar[int]

    @abstractmethod
    def start(self, initial: Array, problem: Problem) -> tuple[Array, Array]:
        """The (2, set, frame, x, z, y) field and decay, and the (echo, x, z, y) odd/even phase errors."""

    @abstractmethod
    def variables(self, unknowns: Array, encoding: Encoding) -> list[Variable]:
        """The priors on the model's unknowns."""

    @abstractmethod
    def results(self, model: SpeciesModel, images: Array, encoding: Encoding) -> tuple[Array, ...]:
        """What is wanted of a slab's fitted model and echo images."""

    def run(self, measurements: Sequence[Measurement], backend: Backend) -> tuple[Problem, Array, list[Array]]:
        """The problem, the fit to its samples, and the `results`."""
        count, times = measurements[0].kspace.shape[0], len(self.echoes.times)
        if times != count:
            raise InputError(f"There are {count} echoes but {times} echo times; set te_ms to one time per echo.")
        # Six unknowns with their bands, and the starting maps, take about eight images whatever the number of echoes.
        problem = Problem(measurements, self.options, backend, copies=SOLVER_COPIES + 8 / count)
        (initial,) = problem.solve(self._rough)
        timing, *volumes = self._prepare(problem, initial)
        fit, *results = problem.solve(partial(self.solve, timing=timing), *volumes)
        return problem, fit, results

    def _rough(self, encoding: Encoding) -> tuple[Array]:
        share = DENSE_SHARE if encoding.has_dense_trajectory else 1
        return initial_images(encoding, self.options, round(share * self.initial_iterations))

    def _prepare(self, problem: Problem, initial: Array) -> tuple[ReadoutCorrection | None, Array, Array, Array]:
        """Any correction of the readouts, and the images, maps and odd/even phases to start from."""
        claim = CorrectionChoice(problem, self.echoes, self.protocol, self.options.readout_correction)
        timing: ReadoutCorrection | None = None
        with collect_findings() as findings:
            start, offsets = self.start(initial, problem)
        if claim.may_matter:
            evolution = Evolution(unwrapped(start[0], initial, self.echoes), start[1], offsets)
            if claim.is_cartesian:
                timing = claim.cartesian_correction(initial, evolution)
            elif found := claim.noncartesian_correction(initial, evolution):
                (timing, initial), findings = found, []  # the blur may have raised them
                start, offsets = self.start(initial, problem)
        if timing:
            start[0] = unwrapped(start[0], initial, self.echoes)
        report(findings)
        claim.report(is_corrected=bool(timing))
        return timing, initial, start, offsets

    def solve(
        self, encoding: Encoding, initial: Array, start: Array, offsets: Array, timing: ReadoutCorrection | None
    ) -> tuple[Array, ...]:
        given = encoding, initial, Evolution(start[0], start[1], offsets)
        encoding, initial, maps, finish = timing.correct(*given) if timing else Corrected(*given)
        model = SpeciesModel(initial, maps.field, maps.decay, self.echoes, offsets)
        model.variables = self.variables(model.unknowns, encoding)
        modelled = solve(encoding, model, self.options, head_start=HEAD_START).images
        images, fit = enforce_data_consistency(encoding, modelled, by_misfit=True)
        images = finish(images, model.unknowns[FIELD:])
        model.damp(last_damping(effective_noise(encoding)))
        for _ in range(2):  # the last steps see the measured samples, so the priors bias them little
            model.follow(images)
        return fit, *self.results(model, images, encoding)

    def variable(
        self, values: Array, encoding: Encoding, weight: float, seed: int, cyclic: bool = False, taper: float = 1.0
    ) -> Variable:
        """Under a wavelet prior whose threshold is `weight` times the noise that all echoes together leave."""
        prior = WaveletPrior("db2", 2, axes=encoding.image_axes, taper=taper, seed=(self.options.seed, seed))
        return Variable(values, prior, weight * (effective_noise(encoding) / math.sqrt(len(self.echoes.times))), cyclic)
