"""The priors of flow. docs/method.md lists them, with their thresholds."""

import itertools
import math
from functools import partial
from typing import NamedTuple

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.methods.flow.schemes import FlowOptions, FlowProtocol, Scheme
from recon.models.base import Variable
from recon.models.phase import PhaseModel
from recon.priors import Prior
from recon.priors.divergence_free import DivergenceFreePrior
from recon.priors.temporal import SOLVERS_PERIOD, TemporalPrior
from recon.priors.wavelet import SHORTEST_AXIS, WaveletPrior
from recon.solver import effective_noise

MAGNITUDE_WEIGHT = 0.4  # of the noise, which many shrinkages share; more would blur small vessels
DIVERGENT_WEIGHT = 0.3  # more would blur the places where a vessel leaves the volume
DIVERGENT_PERIOD = 4  # iterations; more often gains nothing
SPARED_SHARE = 0.85  # of the shrinkage that is due to noise; that due to aliasing is never spared
CLEAR_MOTION = 1.5  # times the threshold
# A `WaveletPrior`'s firmness; the garrote spares large coefficients.
SOFT = 0.0
GARROTE = 1.0


class Tuning(NamedTuple):
    """A taper is each coarser level's share of the threshold."""

    magnitude_firmness: float
    magnitude_taper: float
    velocity_taper: float
    velocity_weight: float  # of the noise in a velocity


VOLUME = Tuning(magnitude_firmness=SOFT, magnitude_taper=1.0, velocity_taper=0.5, velocity_weight=1.0)
# A slice aliases along one axis alone, so what the priors take from a small vessel, the samples barely restore.
SLICE = Tuning(magnitude_firmness=GARROTE, magnitude_taper=0.4, velocity_taper=0.3, velocity_weight=0.7)


def is_volume(encoding: Encoding) -> bool:
    return not encoding.stacked and min(encoding.grid) >= SHORTEST_AXIS


def has_divergence(encoding: Encoding, options: FlowOptions, scheme: Scheme) -> bool:
    """Whether the divergence is known, from three components in a volume, and is to be regularised."""
    return options.divergence_free and is_volume(encoding) and len(scheme.directions) == 3


def regularisers(
    model: PhaseModel, encoding: Encoding, options: FlowOptions, protocol: FlowProtocol
) -> dict[str, Variable]:
    """Wavelets on the magnitude, the background phase and the velocities, or on their temporal principal components."""
    tuning = VOLUME if is_volume(encoding) else SLICE
    scheme = protocol.scheme
    seed = options.seed
    wavelets = partial(WaveletPrior, "db2", 2, axes=encoding.image_axes)
    on_magnitude: Prior = wavelets(firmness=tuning.magnitude_firmness, taper=tuning.magnitude_taper, seed=(seed, 0))
    on_phase: Prior = wavelets(firmness=SOFT, seed=(seed, 1))
    on_velocity: Prior = wavelets(firmness=GARROTE, taper=tuning.velocity_taper, seed=(seed, 2))
    noise = effective_noise(encoding)
    if not is_volume(encoding):
        on_velocity = sparing_moving_voxels(on_velocity, SPARED_SHARE * (encoding.noise / noise) ** 2)
    if has_divergence(encoding, options, scheme):
        divergence_free = DivergenceFreePrior(protocol.solver_voxel_mm, firmness=GARROTE, seed=(seed, 3))
        on_velocity = after_shrinking_divergence(on_velocity, divergence_free)
    if options.temporal_prior:
        tissue = encoding.backend.xp.minimum(model.magnitudes[0].mean(axis=(0, 1)), 1) ** 2
        on_magnitude, on_phase, on_velocity = (
            TemporalPrior(one, tissue, SOLVERS_PERIOD) for one in (on_magnitude, on_phase, on_velocity)
        )
    shared_noise = noise / math.sqrt(len(scheme.matrix))  # all encodes measure the magnitude and the background
    velocity_threshold = tuning.velocity_weight * noise * scheme.noise_gain * options.phase_weight
    return {
        "magnitude": Variable(
            model.magnitudes, on_magnitude, MAGNITUDE_WEIGHT * shared_noise * options.magnitude_weight
        ),
        "phase": Variable(model.phases[0], on_phase, shared_noise * options.phase_weight, cyclic=True),
        "velocity": Variable(model.phases[1:], on_velocity, velocity_threshold),
    }


def published(
    model: PhaseModel, encoding: Encoding, options: FlowOptions, protocol: FlowProtocol
) -> dict[str, Variable]:
    """The paper's, frame by frame: db4 on the magnitude and the background, and divergence-free wavelets on velocity.

    Where the divergence is not known, the velocities get db4 too.
    """
    from recon.reference import PlainWaveletPrior, published_regularisers  # SciPy is slow to import

    variables = published_regularisers(encoding, options, model.magnitudes, model.phases[0], phase_wavelet="db4")
    on_velocity: Prior = PlainWaveletPrior("db4", encoding.image_axes, (options.seed, 2))
    if has_divergence(encoding, options, protocol.scheme):
        on_velocity = DivergenceFreePrior(protocol.solver_voxel_mm, free_weight=1.0, seed=(options.seed, 2))
    return variables | {"velocity": Variable(model.phases[1:], on_velocity, variables["phase"].threshold)}


def after_shrinking_divergence(sparse: Prior, divergence_free: Prior) -> Prior:
    """Spline wavelets are far from orthogonal and denoise less well, so they shrink the divergent part alone."""
    is_due = itertools.cycle([True] + [False] * (DIVERGENT_PERIOD - 1))

    def shrink(threshold: float, values: Array) -> Array:
        if next(is_due):
            values = divergence_free(DIVERGENT_WEIGHT * threshold, values)
        return sparse(threshold, values)

    return shrink


def sparing_moving_voxels(prior: Prior, share: float) -> Prior:
    """Gives a share of what the prior took back to the voxels that clearly move. Static tissue is denoised in full."""

    def shrink(threshold: float, values: Array) -> Array:
        before = values.copy()
        values = prior(threshold, values)
        power = values * values
        values += share * power / (power + (CLEAR_MOTION * threshold) ** 2 + 1e-20) * (before - values)
        return values

    return shrink
