"""Water, fat, their phases, the field and R2*, jointly from multi-echo k-space."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from recon.backends import Array, Backend, backend_of, to_host
from recon.checks import QUIETEST_NOISE, name_place
from recon.coils.calibration import Measurement
from recon.encodings.base import Encoding
from recon.findings import doubt, warn
from recon.methods.echoes import AMOUNT_WEIGHT, EchoFit
from recon.methods.water_fat.bipolar import odd_even_phases, warn_if_mirrored
from recon.methods.water_fat.field_search import estimate_field
from recon.methods.water_fat.maps import Species, WaterFatImages, physical_maps
from recon.methods.water_fat.precession import check_precession
from recon.methods.water_fat.relaxation import known_fat_gain
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes, warn_if_ambiguous
from recon.methods.water_fat.two_echoes import doubt_weak_pair
from recon.models.base import Variable
from recon.models.echoes import Echoes, EchoProtocol
from recon.models.phase import PhaseModel
from recon.models.species import DECAY, FAT, FAT_PHASE, FIELD, PHASE, WATER, SpeciesModel
from recon.off_resonance.corrections import ReadoutCorrection
from recon.off_resonance.evolution import Evolution
from recon.priors.wavelet import COARSE_TAPER
from recon.problem import Problem
from recon.solver import enforce_data_consistency

OWN_FIELD_SHARE = 0.2  # of the first set's amplitude; a fainter second set holds only what leaks from the first


def reconstruct_water_fat(
    measurements: Sequence[Measurement], options: WaterFatOptions, backend: Backend, protocol: EchoProtocol
) -> WaterFatImages:
    """Images are (frame, x, z, y)."""
    echoes = plan_echoes(np.asarray(protocol.te_ms, float), protocol.field_t, options)
    warn_if_ambiguous(echoes, options)
    if len(echoes.times) == 2:
        warn(
            "two_echo_bias",
            "Two echoes cannot measure decay, which biases the fat fraction by 10 points or more; it is qualitative",
        )
        doubt_weak_pair(echoes)
    if options.water_fat_model == "paper" and options.readout_correction == "auto":
        options = replace(options, readout_correction="off")  # it has no field to start from
    fat_gain = known_fat_gain(options, protocol.field_t)
    problem, fit, species = _WaterFatFit(echoes, options, protocol).run(measurements, backend)
    misfit = problem.judge(fit.sum(axis=1, keepdims=True))[0]
    species[FAT] = species[FAT] / fat_gain
    return physical_maps(Species(*species), misfit, echoes, max(problem.noise, QUIETEST_NOISE), problem.scale)


class _WaterFatFit(EchoFit):
    options: WaterFatOptions

    initial_iterations = 10  # the field search averages over cells, so it needs no cleaner images

    def start(self, initial: Array, problem: Problem) -> tuple[Array, Array]:
        warn_if_mirrored(initial[:, 0, 0], problem.kspaces[0].path_axes)
        offsets = problem.home.xp.zeros(initial[:, 0, 0].shape, "f4")
        if not self.protocol.is_monopolar:
            offsets = odd_even_phases(initial[:, 0, 0], self.echoes, self.protocol.reversed_echoes)
        start = problem.home.xp.zeros((2, *initial.shape[1:]), "f4")
        for frame in range(initial.shape[2]) if self.options.water_fat_model == "full" else ():
            start[:, :, frame] = _starting_maps(
                initial[:, :, frame], offsets, self.echoes, self.protocol.voxel_mm, problem.noise
            )
        return start, offsets

    def variables(self, unknowns: Array, encoding: Encoding) -> list[Variable]:
        size, phase, echoes = self.options.magnitude_weight, self.options.phase_weight, self.echoes
        return [
            self.variable(unknowns[WATER : FAT + 1], encoding, AMOUNT_WEIGHT * size, 0, taper=COARSE_TAPER),
            self.variable(unknowns[PHASE], encoding, phase, 1, cyclic=True),
            self.variable(unknowns[FAT_PHASE], encoding, phase * (len(echoes.times) > 2), 2),
            self.variable(unknowns[FIELD], encoding, phase / echoes.spread, 3, cyclic=bool(echoes.period)),
            self.variable(unknowns[DECAY], encoding, size * echoes.decays / echoes.spread, 4),
        ]

    def solve(
        self, encoding: Encoding, initial: Array, start: Array, offsets: Array, timing: ReadoutCorrection | None
    ) -> tuple[Array, ...]:
        if self.options.solver == "fast":
            return super().solve(encoding, initial, start, offsets, timing)
        if timing:
            encoding, initial, *_ = timing.correct(encoding, initial, Evolution(start[0], start[1], offsets))
        model = SpeciesModel(initial, start[0], start[1], self.echoes, offsets)
        return _solve_as_published(encoding, model, initial, self.options)

    def results(self, model: SpeciesModel, images: Array, encoding: Encoding) -> Species:
        if len(images) == 2:
            water, fat = model.unknowns[WATER : FAT + 1] * encoding.backend.xp.exp(1j * model.unknowns[PHASE])
        else:
            error = model.fit_of(images, *model.separate(images))[1]
            water, fat = model.separate(images, error + encoding.noise)
        return _species(encoding, model, images, water, fat)


def _starting_maps(images: Array, offsets: Array, echoes: Echoes, voxel_mm: Sequence[float], noise: float) -> Array:
    """The field and the decay, as (2, set, x, z, y), of (echo, set, x, z, y) images."""
    xp = backend_of(images).xp
    if bool(offsets.any()):
        images = images * xp.exp(-1j * offsets[:, None])
    is_suspect = len(images) > 2 and check_precession(images[:, 0], echoes)
    first = estimate_field(images[:, 0], echoes, voxel_mm, noise)
    if bool(first.unsure.any()):
        other_sign = {"precession": -echoes.sign} if is_suspect else {}
        remedy = f"try precession={-echoes.sign}" if is_suspect else ""
        doubt("swap", f"water and fat may be swapped {name_place(to_host(first.unsure))}", remedy, **other_sign)
    maps = [xp.stack([first.field, first.decay])]
    if images.shape[1] == 2:
        second, power = estimate_field(images[:, 1], echoes, voxel_mm, noise), (abs(images) ** 2).mean(axis=0)
        folded = power[1] > OWN_FIELD_SHARE**2 * power[0] + (2 * noise) ** 2
        maps.append(xp.where(folded, xp.stack([second.field, second.decay]), maps[0]))
    return xp.stack(maps, axis=1)


def _species(encoding: Encoding, model: SpeciesModel, images: Array, water: Array, fat: Array) -> Species:
    gains, (signal, error) = encoding.set_gains, model.fit_of(images, water, fat)
    return Species(
        water * gains, fat * gains, model.unknowns[FIELD], model.unknowns[DECAY], signal * gains, error * gains
    )


def _solve_as_published(
    encoding: Encoding, start: SpeciesModel, initial: np.ndarray, options: WaterFatOptions
) -> tuple[Array, ...]:
    from recon.reference import published_variables, solve_reference

    echoes, species = start.echoes, np.stack(start.separate(initial))
    amounts, phases = abs(species), np.concatenate([np.angle(species), start.unknowns[FIELD][None]])
    matrix = np.array([[[1, 0, time], [0, 1, time]] for time in echoes.times])
    variables = published_variables(encoding, options, amounts, phases[:2])
    variables.append(Variable(phases[2], variables[1].prior, variables[1].threshold))
    weights = np.stack([np.ones(len(matrix)), echoes.fat], axis=1)
    model = PhaseModel(amounts, phases, matrix, variables, weights=weights, offsets=start.offsets)
    images, fit = enforce_data_consistency(encoding, solve_reference(encoding, model, options).astype("c8"))
    water, fat = amounts * np.exp(1j * phases[:2])
    start.unknowns[FIELD], start.unknowns[DECAY] = phases[2], 0
    return fit, *_species(encoding, start, images, water, fat)
