"""The steps that all multi-echo methods share, from k-space to a fitted model of species."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from recon.backends import Array, Named
from recon.encodings.base import Encoding
from recon.encodings.samples import Samples
from recon.errors import InputError
from recon.findings import collect_findings, doubts_in, report
from recon.methods.base import Method
from recon.methods.initial_images import initial_images
from recon.models.base import Variable, last_damping
from recon.models.echoes import Echoes, EchoOptions
from recon.models.species import FIELD, SpeciesModel
from recon.off_resonance.choice import CorrectionChoice
from recon.off_resonance.corrections import Corrected, ReadoutCorrection
from recon.off_resonance.evolution import Evolution, unwrapped
from recon.priors.wavelet import WaveletPrior
from recon.problem import Problem
from recon.protocol import EchoProtocol
from recon.solver import HEAD_START, effective_noise, enforce_data_consistency

AMOUNT_WEIGHT = 0.25  # of the noise; as for any magnitude, more would blur texture that is real
MOST_GAIN = 4  # of the thresholds; in vivo, more clears no more aliasing
DENSE_SHARE = 0.6  # of the initial iterations. Cartesian scans need all: with so few, a real breast swaps


class EchoMethod(Method):
    """Initial echo images give an initial field, from which all unknowns are solved jointly from k-space."""

    options: EchoOptions
    protocol: EchoProtocol

    kspace_axes = ("echo",)
    head_start = HEAD_START
    extra_images = 8  # six unknowns with their wavelet bands, and the initial maps
    initial_iterations: ClassVar[int]

    @property
    @abstractmethod
    def echoes(self) -> Echoes:
        """The protocol in the model's units. An implausible one raises `InputError`."""

    @abstractmethod
    def initial_maps(self, images: Array, problem: Problem) -> tuple[Evolution, float]:
        """The field, the decay and the phase errors of complex (echo, set, frame, x, z, y) images.

        With them comes the error that the model leaves in a typical voxel, noise included; 0 if it is not known.
        """

    @property
    def readout_correction(self) -> str:
        return self.options.readout_correction

    def check_acquisition(self, kspaces: Sequence[Samples]) -> None:
        count, times = kspaces[0].shape[0], len(self.echoes.times)
        if times != count:
            raise InputError(f"There are {count} echoes but {times} echo times; set te_ms to one time per echo.")
        self.options.wants_r2star(count)  # which refuses it of two echoes
        super().check_acquisition(kspaces)

    def _initial_images(self, encoding: Encoding, _: Named) -> Named:
        share = DENSE_SHARE if encoding.has_dense_trajectory else 1
        return {"images": initial_images(encoding, self.options.seed, round(share * self.initial_iterations))}

    def initial_estimate(self, problem: Problem) -> Named:
        """The echo `images`, their `field`, `decay` and `offsets`, and any `correction` of the readouts.

        `miss` is how far tissue lies from the model, beyond the noise.
        """
        images = problem.solve(self._initial_images, {})["images"]
        choice = CorrectionChoice(problem, self.echoes, self.protocol, self.readout_correction)
        correction: ReadoutCorrection | None = None
        with collect_findings() as findings:
            maps, error = self.initial_maps(images, problem)
        if choice.may_matter:
            evolution = maps._replace(field=unwrapped(maps.field, images, self.echoes))
            if choice.is_cartesian:
                correction = lines = choice.cartesian_correction(images, evolution)
                # Opposite shifts pass for phase errors, and fat that is moved along the field for a cold phantom.
                if lines and len(images) > 2 and (lines.is_bipolar or doubts_in(findings)):
                    with collect_findings() as findings:
                        maps, error = self.initial_maps(lines.aligned(images, evolution, problem.image_axes), problem)
            elif found := choice.noncartesian_correction(images, evolution):
                (correction, images), findings = found, []  # the blur may have raised them
                maps, error = self.initial_maps(images, problem)
        if correction:
            maps.field[...] = unwrapped(maps.field, images, self.echoes)
        report(findings)
        choice.report(is_corrected=bool(correction))
        miss = math.sqrt(max(error**2 - problem.noise**2 * max(problem.kspaces[0].acceleration, 1), 0))
        return {"images": images, "correction": correction, "miss": miss, **maps._asdict()}

    def solve_slab(self, encoding: Encoding, initial: Named) -> Named:
        """The solver sees the samples that instant readouts would have measured."""
        given = encoding, initial["images"], Evolution(initial["field"], initial["decay"], initial["offsets"])
        corrected = initial["correction"].correct(*given) if initial["correction"] else Corrected(*given)
        return super().solve_slab(corrected.encoding, initial | {"corrected": corrected})

    def _kept_images(self, encodes: int) -> float:
        return 1.5 * encodes + 7  # each echo with its phase error; the species, and the field search

    def _threshold_gain(self, encoding: Encoding, initial: Named) -> float:
        """What the model misses aliases as noise would, so the priors must remove more."""
        gain = min(math.hypot(1, initial["miss"] / effective_noise(encoding)), MOST_GAIN)
        return gain if self.options.solver == "fast" else 1.0

    def model(self, encoding: Encoding, initial: Named) -> Any:
        _, images, maps, _ = initial["corrected"]
        return SpeciesModel(images, maps.field, maps.decay, self.echoes, maps.offsets)

    def wavelet_variable(
        self, values: Array, encoding: Encoding, weight: float, seed: int, cyclic: bool = False, taper: float = 1.0
    ) -> Variable:
        """Under a wavelet prior whose threshold is `weight` times the noise that all echoes together leave."""
        prior = WaveletPrior("db2", 2, axes=encoding.image_axes, taper=taper, seed=(self.options.seed, seed))
        return Variable(values, prior, weight * (effective_noise(encoding) / math.sqrt(len(self.echoes.times))), cyclic)

    def _data_consistency(self, encoding: Encoding, modelled: Array) -> tuple[Array, Array]:
        return enforce_data_consistency(encoding, modelled, by_misfit=self.options.solver == "fast")

    def refit(self, model: SpeciesModel, images: Array, encoding: Encoding, initial: Named) -> Array:
        """Fit the model to the data-consistent images, so that the priors bias it little, and return those."""
        images = initial["corrected"].finish(images, model.unknowns[FIELD:])
        model.damp(last_damping(effective_noise(encoding)))
        for _ in range(2):
            model.follow(images)
        return images
