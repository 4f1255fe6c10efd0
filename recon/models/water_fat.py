"""Water, fat, their phases, the field and R2*, jointly from multi-echo k-space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.backends import Array, Backend
from recon.chemistry.bipolar import estimate_polarity_phase, warn_if_mirrored
from recon.chemistry.field_map import estimate_field
from recon.chemistry.spectrum import Echoes, WaterFatOptions
from recon.coils.calibration import Measurement
from recon.encoding import Encoding
from recon.errors import InputError
from recon.models.complex_images import rough_images
from recon.models.phase import PhaseModel
from recon.models.species import DECAY, FAT, FAT_PHASE, FIELD, PHASE, WATER, SpeciesModel
from recon.priors.wavelet import WaveletPrior
from recon.problem import Problem
from recon.solver import Variable, effective_noise, restore_samples, solve
from recon.unwrapping import unwrap


@dataclass(frozen=True)
class WaterFatImages:
    """Water and fat share one scale, and are extrapolated to an echo time of zero."""

    water: Array
    fat: Array
    in_phase: Array
    opposed_phase: Array
    fat_fraction: Array  # percent; noise can carry it a little past 0 and 100
    field_map: Array  # Hz
    r2star: Array | None  # 1/s; None where it was not fitted


def reconstruct_water_fat(
    measurements: Sequence[Measurement], options: WaterFatOptions, backend: Backend, *, te_ms: Sequence[float],
    field_t: float, voxel_mm: Sequence[float], reversed_echoes: Sequence[bool] | None = None,
) -> WaterFatImages:  # fmt: skip
    """Images are (frame, x, z, y), and `voxel_mm` is (x, z, y). Reversed echoes must already be flipped back."""
    count = measurements[0].kspace.shape[0]
    if len(te_ms) != count:
        raise InputError(f"There are {count} echoes but {len(te_ms)} echo times; set te_ms to one time per echo.")
    echoes = Echoes.plan(np.asarray(te_ms, float), field_t, options)
    echoes.warn_if_ambiguous(options)
    problem = Problem(measurements, options, backend, copies=7 + 8 / count)
    xp = problem.home.xp
    (rough,) = problem.solve(partial(rough_images, options=options, iterations=10))
    warn_if_mirrored(rough[:, 0, 0])
    offsets = xp.zeros((count, *problem.grid), "f4")
    if reversed_echoes is not None and len(set(reversed_echoes)) > 1:
        polarity = np.where(reversed_echoes, -1.0, 1.0)
        error = estimate_polarity_phase(rough[:, 0, 0], echoes, polarity)
        offsets += xp.asarray(polarity.astype("f4"))[:, None, None, None] * error
    start = xp.zeros((2, *rough.shape[1:]), "f4")
    for part in np.ndindex(*rough.shape[1:3]) if options.water_fat_model == "full" else ():
        images = rough[:, part[0], part[1]]
        aligned = images if reversed_echoes is None else images * xp.exp(-1j * offsets)
        start[(0, *part)], start[(1, *part)] = estimate_field(aligned, echoes, voxel_mm)
    water, fat, field, decay = problem.solve(
        partial(_solve_species, options=options, echoes=echoes), rough, start, offsets
    )
    return _maps(water * problem.scale, fat * problem.scale, field, decay, echoes, problem)


def _solve_species(
    encoding: Encoding, rough: Array, start: Array, offsets: Array, *, options: WaterFatOptions, echoes: Echoes
) -> tuple[Array, Array, Array, Array]:
    model = SpeciesModel(rough, start[0], start[1], echoes, offsets)
    unknowns = model.unknowns
    if options.solver == "reference":
        return _solve_as_published(encoding, model, rough, options)
    noise = effective_noise(encoding) / math.sqrt(len(echoes.times))

    def regularise(rows: slice | int, strength: float, cyclic: bool = False, taper: float = 1.0) -> None:
        prior = WaveletPrior("db2", 2, axes=encoding.image_axes, taper=taper, seed=(options.seed, len(model.variables)))
        model.variables.append(Variable(unknowns[rows], prior, strength * noise, cyclic))

    regularise(slice(WATER, FAT + 1), 0.25 * options.magnitude_weight, taper=0.6)
    regularise(PHASE, options.phase_weight, cyclic=True)
    regularise(FAT_PHASE, options.phase_weight * (len(echoes.times) > 2))
    regularise(FIELD, options.phase_weight / echoes.spread, cyclic=bool(echoes.period))
    regularise(DECAY, options.magnitude_weight * echoes.decays / echoes.spread)
    images = solve(encoding, model, options, head_start=2.0).images
    images = restore_samples(encoding, images)  # the last fit sees the measured samples, so the priors bias it little
    model.damp(0.1)
    for _ in range(2):
        model.follow(images)
    if len(echoes.times) == 2:
        return unknowns[WATER].astype("c8"), unknowns[FAT].astype("c8"), unknowns[FIELD], unknowns[DECAY]
    return *model.separate(images), unknowns[FIELD], unknowns[DECAY]


def _solve_as_published(
    encoding: Encoding, start: SpeciesModel, rough: np.ndarray, options: WaterFatOptions
) -> tuple[Array, Array, Array, Array]:
    from recon.reference import published_variables, solve_reference

    echoes, species = start.echoes, np.stack(start.separate(rough))
    amounts, phases = abs(species), np.concatenate([np.angle(species), start.unknowns[FIELD][None]])
    matrix = np.array([[[1, 0, time], [0, 1, time]] for time in echoes.times])
    variables = published_variables(encoding, options, amounts, phases[:2])
    variables.append(Variable(phases[2], variables[1].prior, variables[1].threshold))
    weights = np.stack([np.ones(len(matrix)), echoes.fat], axis=1)
    solve_reference(
        encoding, PhaseModel(amounts, phases, matrix, variables, weights=weights, offsets=start.offsets), options
    )
    water, fat = amounts * np.exp(1j * phases[:2])
    return water, fat, phases[2], np.zeros_like(phases[2])


def _maps(water: Array, fat: Array, field: Array, decay: Array, echoes: Echoes, problem: Problem) -> WaterFatImages:
    """Combine the sets of coil maps, and convert to physical units."""
    xp = problem.home.xp
    present = abs(water + fat) / problem.scale
    # Air has no decay to speak of, and extrapolating its noise would fill it with speckle.
    tissue = 1 - 1 / (1 + (present / (2 * problem.noise + 0.01)) ** 4)
    decay = decay * tissue
    gain = xp.exp(decay * (echoes.origin_s / echoes.unit_s))

    def combined(images: Array) -> Array:
        return xp.sqrt(((abs(images) * gain / problem.scale) ** 2).sum(axis=0)) * problem.scale

    def strongest(values: Array) -> Array:
        return values[0] if len(values) == 1 else xp.where(present[0] >= present[1], values[0], values[1])

    w, f, total = combined(water), combined(fat), combined(water + fat)
    # The weaker species' magnitude is biased by noise, so the fraction comes from the stronger one
    # (Liu et al., Magn Reson Med 2007;58:354).
    share = xp.maximum(w, f) / (total + 1e-12 * problem.scale)
    fraction = xp.clip(100 * xp.where(f > w, share, 1 - share), -25, 125) * (strongest(tissue) > 0.5)
    field = strongest(field)
    if echoes.period:
        weights = xp.minimum(strongest(present), 0.5) ** 2 + 1e-4
        field = xp.stack([_centred(unwrap(f, w), w) for f, w in zip(field, weights, strict=True)])
    hertz = echoes.sign * field / (2 * math.pi * echoes.unit_s) * (strongest(tissue) > 0.5)
    r2star = strongest(decay) / echoes.unit_s if echoes.decays else None
    return WaterFatImages(w, f, total, combined(water - fat), fraction.astype("f4"), hertz, r2star)


def _centred(phase: Array, weights: Array) -> Array:
    """Remove the whole turns that bring the mean nearest zero."""
    turns = (phase * weights).sum() / weights.sum() / (2 * math.pi)
    return phase - 2 * math.pi * turns.round()
