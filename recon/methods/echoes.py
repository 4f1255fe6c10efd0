"""The steps that all multi-echo methods share, from k-space to a fitted model of species."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.encodings.samples import Samples
from recon.errors import InputError
from recon.findings import Finding, collect_findings, doubts_in, report
from recon.first_look.images import low_rank_echoes, wavelet_images
from recon.methods.base import Estimates, Method, Solved
from recon.methods.echo_patches import sharpen_echoes
from recon.models.base import Variable, last_damping
from recon.models.echoes import Echoes, EchoOptions
from recon.models.species import FIELD, SpeciesModel
from recon.off_resonance.choice import CorrectionChoice
from recon.off_resonance.corrections import Finish, ReadoutCorrection, unchanged
from recon.off_resonance.evolution import Evolution, unwrapped
from recon.priors.wavelet import WaveletPrior
from recon.problem import Problem
from recon.protocol import EchoProtocol
from recon.solver import HEAD_START, effective_noise, enforce_data_consistency

AMOUNT_WEIGHT = 0.25  # of the noise; as for any magnitude, more would blur texture that is real
MOST_GAIN = 4  # of the thresholds; in vivo, more clears no more aliasing
LOW_RANK_ITERATIONS = 80  # with half as many, a real breast swaps at 12x
DENSE_SHARE = 0.3  # of the initial iterations. Cartesian scans need all: with so few, a real breast swaps


class InitialMaps(NamedTuple):
    evolution: Evolution
    error: float  # that the model leaves in a typical voxel, noise included; 0 if it is not known


class EchoStart(NamedTuple):
    """Where the joint solve starts."""

    images: Array  # complex (echo, set, frame, x, z, y)
    evolution: Evolution
    model_error: float  # how far tissue lies from the model, beyond the noise
    correction: ReadoutCorrection | None  # for the time that a readout takes
    finish: Finish = unchanged  # a slab's last step of that correction


class EchoMethod(Method[EchoStart, Estimates]):
    """Initial echo images give an initial field, from which all unknowns are solved jointly from k-space."""

    options: EchoOptions
    protocol: EchoProtocol

    kspace_axes = ("echo",)
    head_start = HEAD_START
    is_joint = True
    extra_images = 8  # six unknowns with their wavelet bands, and the initial maps
    initial_iterations: ClassVar[int]

    @property
    @abstractmethod
    def echoes(self) -> Echoes:
        """The protocol in the model's units. An implausible one raises `InputError`."""

    @abstractmethod
    def initial_maps(self, images: Array, problem: Problem) -> InitialMaps:
        """The field, the decay and the phase errors of complex (echo, set, frame, x, z, y) images."""

    @property
    def readout_correction(self) -> str:
        return self.options.readout_correction

    def check_acquisition(self, kspaces: Sequence[Samples]) -> None:
        count = kspaces[0].shape[0]
        times = len(self.echoes.times)
        if times != count:
            raise InputError(f"There are {count} echoes but {times} echo times; set te_ms to one time per echo.")
        self.options.wants_r2star(count)  # which refuses it of two echoes
        super().check_acquisition(kspaces)

    def _initial_images(self, encoding: Encoding, _: None) -> Array:
        if _needs_low_rank(encoding):
            return low_rank_echoes(encoding, self.options.seed, LOW_RANK_ITERATIONS)
        share = DENSE_SHARE if encoding.has_dense_trajectory else 1
        return wavelet_images(encoding, self.options.seed, round(share * self.initial_iterations))

    def initial_estimate(self, problem: Problem) -> EchoStart:
        """The maps of plain echo images tell whether the readouts need correcting, which may then give better maps."""
        images = problem.solve(self._initial_images, None)
        with collect_findings() as first_findings:
            maps = self.initial_maps(images, problem)
        choice = CorrectionChoice(problem, self.echoes, self.protocol, self.readout_correction)
        correction, images, better_images = self._correction(choice, images, maps.evolution, first_findings)
        if better_images is None:
            report(first_findings)
        else:  # what the first maps raised may have come from the very error that is now gone
            maps = self.initial_maps(better_images, problem)
        if correction:
            maps.evolution.field[...] = unwrapped(maps.evolution.field, images, self.echoes)
        choice.report(is_corrected=bool(correction))
        noise_variance = problem.noise**2 * max(problem.kspaces[0].acceleration, 1)
        return EchoStart(images, maps.evolution, math.sqrt(max(maps.error**2 - noise_variance, 0)), correction)

    def _correction(
        self, choice: CorrectionChoice, images: Array, evolution: Evolution, findings: list[Finding]
    ) -> tuple[ReadoutCorrection | None, Array, Array | None]:
        """Any that earns its place, the images to start from, and any from which the maps should be made again."""
        if not choice.may_matter:
            return None, images, None
        evolution = evolution._replace(field=unwrapped(evolution.field, images, self.echoes))
        if not choice.is_cartesian:
            found = choice.noncartesian_correction(images, evolution)
            return (*found, found[1]) if found else (None, images, None)
        shift = choice.cartesian_correction(images, evolution)
        # Opposite shifts pass for phase errors, and fat that is moved along the field for a cold phantom.
        if shift and len(images) > 2 and (shift.is_bipolar or doubts_in(findings)):
            return shift, images, shift.aligned(images, evolution, choice.problem.image_axes)
        return shift, images, None

    def solve_slab(self, encoding: Encoding, start: EchoStart) -> Solved:
        """The solver sees the samples that instant readouts would have measured."""
        if start.correction:
            encoding, images, evolution, finish = start.correction.correct(encoding, start.images, start.evolution)
            start = start._replace(images=images, evolution=evolution, finish=finish)
        return super().solve_slab(encoding, start)

    def _kept_images(self, encodes: int) -> float:
        return 1.5 * encodes + 7  # each echo with its phase error; the species, and the field search

    def _threshold_gain(self, encoding: Encoding, start: EchoStart) -> float:
        """What the model misses aliases as noise would, so the priors must remove more."""
        gain = min(math.hypot(1, start.model_error / effective_noise(encoding)), MOST_GAIN)
        return gain if self.options.solver == "fast" else 1.0

    def model(self, encoding: Encoding, start: EchoStart) -> Any:
        field, decay, offsets = start.evolution
        return SpeciesModel(start.images, field, decay, self.echoes, offsets)

    def wavelet_variable(
        self, values: Array, encoding: Encoding, weight: float, seed: int, cyclic: bool = False, taper: float = 1.0
    ) -> Variable:
        """Under a wavelet prior whose threshold is `weight` times the noise that all echoes together leave."""
        prior = WaveletPrior("db2", 2, axes=encoding.image_axes, taper=taper, seed=(self.options.seed, seed))
        return Variable(values, prior, weight * (effective_noise(encoding) / math.sqrt(len(self.echoes.times))), cyclic)

    def _data_consistency(self, encoding: Encoding, modelled: Array) -> tuple[Array, Array]:
        return enforce_data_consistency(encoding, modelled, by_misfit=self.options.solver == "fast")

    def refit(self, model: SpeciesModel, images: Array, encoding: Encoding, start: EchoStart) -> Array:
        """Fit the model to the data-consistent images, so that the priors bias it little, and return those."""
        if _needs_low_rank(encoding) and self.options.patch_pass and self.options.magnitude_weight and not self.priors:
            images = sharpen_echoes(encoding, images, model, self.options)
        images = start.finish(images, model.unknowns[FIELD:])
        model.damp(last_damping(effective_noise(encoding)))
        for _ in range(2):
            model.follow(images)
        return images


def _needs_low_rank(encoding: Encoding) -> bool:
    """Spokes and spirals sample the centre so densely that wavelets do."""
    return encoding.is_cartesian and encoding.is_sparse
