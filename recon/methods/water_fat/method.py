"""Water, fat, their phases, the field and R2*, jointly from multi-echo k-space."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from recon.backends import Array, Maps, backend_of, to_host
from recon.checks import QUIETEST_NOISE, name_place
from recon.encodings.base import SPARSE, Encoding
from recon.encodings.samples import Samples
from recon.findings import collect_findings, doubt, note
from recon.methods.echoes import AMOUNT_WEIGHT, EchoMethod, EchoStart, InitialMaps
from recon.methods.water_fat import published
from recon.methods.water_fat.budget import withhold_unknowable_fraction
from recon.methods.water_fat.checks import (
    doubt_absolute_peaks,
    mask_fast_decay,
    mask_other_tissue,
    mask_poor_fit,
    warn_if_ambiguous,
    warn_if_mirrored,
)
from recon.methods.water_fat.field_search import estimate_field
from recon.methods.water_fat.maps import Species, physical_maps
from recon.methods.water_fat.other_tissue import is_folded, is_foreign
from recon.methods.water_fat.relaxation import known_fat_gain, t1_times_ms
from recon.methods.water_fat.sample_test import FEWEST_ECHOES, holds_on_samples
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.methods.water_fat.trials import Verdict, try_model
from recon.methods.water_fat.two_echoes import doubt_weak_pair
from recon.methods.water_fat.uncertainty import noise_maps
from recon.models.base import Variable
from recon.models.echoes import Echoes
from recon.models.species import DECAY, FAT, FAT_PHASE, FIELD, PHASE, WATER, SpeciesModel
from recon.off_resonance.evolution import Evolution
from recon.priors.wavelet import COARSE_TAPER
from recon.problem import Problem
from recon.withholding import withhold

OWN_FIELD_SHARE = 0.2  # of the first set's amplitude; a fainter second set holds only what leaks from the first


class WaterFat(EchoMethod[Species]):
    """Minimises 1/2 |y - A x|^2 plus wavelet priors on W, F, p, q, f and R, where

        x(t) = (W + c(t) F exp(i q)) exp(i p + (2 pi i f - R) t)

    and c(t) is the signal of fat's spectrum. The objective is not convex, so the initial field decides about swaps.
    """

    options: WaterFatOptions

    has_one_misfit = True
    initial_iterations = 10  # the field search averages over cells, so it needs no cleaner images

    @cached_property
    def echoes(self) -> Echoes:
        return plan_echoes(np.asarray(self.protocol.te_ms, float), self.protocol.field_strength_t, self.options)

    @property
    def readout_correction(self) -> str:
        """The paper's model has no field for the correction to start from."""
        mode = self.options.readout_correction
        return "off" if self.options.water_fat_model == "paper" and mode == "auto" else mode

    @property
    def summary(self) -> str:
        protocol = self.protocol
        times = ", ".join(f"{te:.4g}" for te in self.protocol.te_ms)
        polarity = "bipolar" if protocol.is_bipolar else "monopolar"
        said = f"TE {times} ms at {protocol.field_strength_t:.4g} T, precession {self.echoes.sign:+d}, {polarity}"
        water_ms, fat_ms = t1_times_ms(self.options, protocol.field_strength_t)
        corrected = f", corrected for a T1 of {water_ms:.0f} ms in water and {fat_ms:.0f} ms in fat"
        return said + corrected if self.options.corrects_t1 else said

    def check_acquisition(self, kspaces: Sequence[Samples]) -> None:
        if not self.protocol.dwell_us:
            note("unknown_dwell_time", "the dwell time is unknown, so fat's shift during the readout is not corrected")
        super().check_acquisition(kspaces)
        known_fat_gain(self.options, self.protocol)  # which refuses a T1 without its sequence
        withhold_unknowable_fraction(self.echoes, self.protocol, self.options)
        doubt_absolute_peaks(self.options)
        warn_if_ambiguous(self.echoes, self.options)
        if len(self.echoes.times) == 2:
            doubt_weak_pair(self.echoes)
            if self.protocol.is_bipolar:
                reason = "the odd/even phase error of two bipolar echoes cannot be told from the field"
                withhold("bipolar_phase_in_field_map", ["field_map"], reason)

    def _adoptable(self, kspace: Samples) -> tuple[str, ...]:
        return ("precession", "temperature_c") if kspace.shape[0] > 2 else ()

    def initial_maps(self, images: Array, problem: Problem) -> InitialMaps:
        warn_if_mirrored(images[:, 0, 0], problem.kspaces[0].path_axes)
        verdict = Verdict(problem.home.xp.zeros(images[:, 0, 0].shape, "f4"), suspects_precession=False, misfit=0.0)
        if len(images) > 2:
            holds = partial(self._holds, images, problem)
            verdict = try_model(images[:, 0, 0], self.echoes, self.protocol, self.options, self.assumed, holds)
        return InitialMaps(self._evolution(images, verdict, problem), verdict.misfit)

    def _evolution(self, images: Array, verdict: Verdict, problem: Problem) -> Evolution:
        maps = problem.home.xp.zeros((2, *images.shape[1:]), "f4")
        for frame in range(images.shape[2]) if self.options.water_fat_model == "full" else ():
            maps[:, :, frame] = _field_and_decay(
                images[:, :, frame], verdict, self.echoes, self.protocol.solver_voxel_mm, problem.noise
            )
        return Evolution(maps[0], maps[1], verdict.phase_errors)

    def _holds(self, images: Array, problem: Problem, phase_errors: Array) -> bool:
        """Errors that only the images of a sparse scan speak for must show in its samples too."""
        if problem.kspaces[0].acceleration <= SPARSE or len(images) < FEWEST_ECHOES or self.protocol.is_bipolar:
            return True
        with collect_findings():  # the field that is kept gives its own
            evolution = self._evolution(images, Verdict(phase_errors, suspects_precession=False, misfit=0.0), problem)
        return holds_on_samples(problem, images, evolution, self.echoes)

    def model(self, encoding: Encoding, start: EchoStart) -> Any:
        if self.options.solver == "fast":
            return super().model(encoding, start)
        field, decay, offsets = start.evolution
        return published.model(start.images, field, decay, self.echoes, offsets)

    def regularisers(self, model: Any, encoding: Encoding) -> dict[str, Variable]:
        if self.options.solver == "reference":
            return published.regularisers(model, encoding, self.options)
        size = self.options.magnitude_weight
        phase = self.options.phase_weight
        echoes = self.echoes
        unknowns = model.unknowns
        variable = self.wavelet_variable
        return {
            "magnitude": variable(
                unknowns[WATER : FAT + 1], encoding, AMOUNT_WEIGHT * size, seed=0, taper=COARSE_TAPER
            ),
            "phase": variable(unknowns[PHASE], encoding, phase, seed=1, cyclic=True),
            "fat_phase": variable(unknowns[FAT_PHASE], encoding, phase * (len(echoes.times) > 2), seed=2),
            "field": variable(unknowns[FIELD], encoding, phase / echoes.spread, seed=3, cyclic=bool(echoes.period)),
            "r2star": variable(unknowns[DECAY], encoding, size * echoes.decays / echoes.spread, seed=4),
        }

    def estimates(self, model: Any, images: Array, encoding: Encoding, start: EchoStart) -> Species:
        gains = encoding.set_gains
        if self.options.solver == "reference":
            water, fat = model.magnitudes * encoding.backend.xp.exp(1j * model.phases[: published.FIELD])
            model = SpeciesModel(images, model.phases[published.FIELD], 0, self.echoes, start.evolution.offsets)
        else:
            images = self.refit(model, images, encoding, start)
            water, fat = _water_and_fat(model, images, encoding.noise)
        signal, error = model.fit_of(images, water, fat)
        fat = fat * gains / known_fat_gain(self.options, self.protocol)
        field = model.unknowns[FIELD]
        decay = model.unknowns[DECAY]
        foreign = is_foreign(images, model, abs(fat) > abs(water), error, encoding.noise)
        folded = is_folded(images * gains, encoding.noise)
        return Species(water * gains, fat, field, decay, signal * gains, error * gains, foreign, folded)

    def maps(self, species: Species, problem: Problem) -> Maps:
        maps = physical_maps(species, self.echoes, max(problem.noise, QUIETEST_NOISE), problem.scale)
        if self.options.echo_magnitude:
            maps["magnitude"] = ((species.signal**2).sum(axis=0) / len(self.echoes.times)) ** 0.5 * problem.scale
        return maps

    def error_maps(self, maps: Maps, start: EchoStart, problem: Problem, noise: float) -> Maps:
        if not self.echoes.decays:  # the decay that is left out biases the fraction by more than noise does
            return super().error_maps(maps, start, problem, noise)
        with collect_findings():  # the scan has given its own
            estimates = problem.with_more_noise(noise, self.options.seed).solve(self.solve_slab, start).estimates
        return noise_maps(maps, self.maps(estimates, problem), self.echoes, problem)

    def check(self, maps: Maps, species: Species, problem: Problem) -> None:
        noise = max(problem.noise, QUIETEST_NOISE)
        if self.echoes.decays:
            mask_fast_decay(species, self.echoes, noise)
        folds_over = any(coils.maps.is_folded for coils in problem.calibrations)
        mask_other_tissue(species, len(self.echoes.times), noise, folds_over)
        if len(self.echoes.times) > 2:
            mask_poor_fit(species, maps["fat_fraction"], len(self.echoes.times), noise)


def _water_and_fat(model: SpeciesModel, images: Array, noise: float) -> tuple[Array, Array]:
    """Complex, by least squares at the model's field and decay. Two echoes would fit any, so there the model's stay."""
    if len(images) == 2:
        water, fat = model.unknowns[WATER : FAT + 1] * model.backend.xp.exp(1j * model.unknowns[PHASE])
        return water, fat
    error = model.fit_of(images, *model.separate(images))[1]
    return model.separate(images, error + noise)


def _field_and_decay(images: Array, verdict: Verdict, echoes: Echoes, voxel_mm: Sequence[float], noise: float) -> Array:
    """The field and the decay, as (2, set, x, z, y), of (echo, set, x, z, y) images."""
    xp = backend_of(images).xp
    offsets, is_suspect, _ = verdict
    if bool(offsets.any()):
        images = images * xp.exp(-1j * offsets[:, None])
    first = estimate_field(images[:, 0], echoes, voxel_mm, noise)
    if bool(first.unsure.any()):
        other_sign = {"precession": -echoes.sign} if is_suspect else {}
        remedy = f"try precession={-echoes.sign}" if is_suspect else ""
        doubt("swap", f"water and fat may be swapped {name_place(to_host(first.unsure))}", remedy, **other_sign)
    maps = [xp.stack([first.field, first.decay])]
    if images.shape[1] == 2:
        second = estimate_field(images[:, 1], echoes, voxel_mm, noise)
        power = (abs(images) ** 2).mean(axis=0)
        folded = power[1] > OWN_FIELD_SHARE**2 * power[0] + (2 * noise) ** 2
        maps.append(xp.where(folded, xp.stack([second.field, second.decay]), maps[0]))
    return xp.stack(maps, axis=1)
