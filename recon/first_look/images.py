"""Plain complex (encode, set, frame, x, z, y) images, from which the joint models start."""

import math

from recon.backends import Array, backend_of
from recon.encodings.base import Encoding
from recon.encodings.samples import Samples
from recon.priors.harmonics import shrink_harmonics
from recon.priors.low_rank import LowRankPrior
from recon.priors.temporal import SOLVERS_PERIOD, TemporalPrior
from recon.priors.wavelet import WaveletPrior
from recon.proximal import iterate_images, rising_momenta
from recon.solver import effective_noise, head_start_at, momentum_at

# As for a magnitude; with few iterations, the aliases must go early.
WAVELET_WEIGHT = 0.3
WAVELET_HEAD_START = 3.0
ECHO_WEIGHT = 0.03  # of the effective noise. A few echoes leave little to shrink, so it is gentle and takes long
ECHO_HEAD_START = 10.0
ECHO_MOMENTUM = 0.95
# The low-rank threshold over the noise, and its head start. A volume has a joint solve to come, and a slice has not.
IN_VOLUME = 0.25, 8.0
IN_SLICE = 0.85, 4.0
HARMONIC_WEIGHT = 0.35  # of the noise; more would blunt systole
CINE_NOISE_FLOOR = 0.002  # of bright tissue; below it the aliases would hardly clear
MOST_CINE_ITERATIONS = 40
SLICE_ITERATIONS = 60  # aliases along one axis alone take longer to clear
CINE_MOMENTUM = 0.9
EVENED = 0.4  # of the way from an encode's magnitude to the mean of all, in each iteration


def wavelet_images(encoding: Encoding, seed: int, iterations: int, temporal: bool = True) -> Array:
    """A few iterations of L1-ESPIRiT, with a prior across frames. They do unless the scan is sparse."""
    if encoding.sampled_share == 1:
        return encoding.adjoint
    spatial = WaveletPrior("db2", 2, axes=encoding.image_axes, seed=(seed, 9))
    prior = TemporalPrior(spatial, period=SOLVERS_PERIOD) if temporal else spatial
    start = encoding.temporal_average() if temporal else encoding.adjoint
    steps = range(1, iterations + 1)
    fading = encoding.pace(is_joint=False).fading
    threshold = WAVELET_WEIGHT * effective_noise(encoding)
    thresholds = [threshold * head_start_at(step, WAVELET_HEAD_START, fading) for step in steps]
    momenta = [momentum_at(step) for step in steps]
    return iterate_images(encoding, _copy_of(start), prior, thresholds, momenta, averaged=1)


def _copy_of(images: Array) -> Array:
    """On all cores, since fresh memory is slow to fill."""
    backend = backend_of(images)
    copy = backend.xp.empty(images.shape, "c8")

    def fill(encode: int) -> None:
        copy[encode] = images[encode]

    backend.map(fill, range(len(images)))
    return copy


def low_rank_echoes(encoding: Encoding, seed: int, iterations: int) -> Array:
    """Of a sparse scan. Within a small block, the echoes of all voxels are mixtures of a few."""
    prior = LowRankPrior(axes=encoding.image_axes, seed=(seed, 8))
    thresholds = _falling(ECHO_WEIGHT * effective_noise(encoding), ECHO_HEAD_START, iterations)
    start = _copy_of(encoding.temporal_average())
    return iterate_images(encoding, start, prior, thresholds, rising_momenta(iterations, ECHO_MOMENTUM), averaged=1)


def iterations_for(kspace: Samples) -> int:
    """Of `low_rank_cine`, on a volume or at low resolution. The sparser the scan, the slower its aliases clear."""
    return min(round(kspace.acceleration) + 2, MOST_CINE_ITERATIONS)


def low_rank_cine(encoding: Encoding, seed: int, iterations: int, are_alike: bool) -> Array:
    """Of a sparse cine. Its encodes `are_alike` if they differ only in the phase of what moves."""
    is_volume = len(encoding.image_axes) == 3 and encoding.grid[1] > 1
    noise = math.hypot(encoding.noise, CINE_NOISE_FLOOR)
    weight, head_start = IN_VOLUME if is_volume else IN_SLICE
    low_rank = LowRankPrior(axes=encoding.image_axes, firmness=1, seed=(seed, 8))

    def shrink(threshold: float, images: Array) -> None:
        if are_alike:
            _even_out_magnitudes(images)
        if encoding.is_cartesian:  # spokes and spirals measure the centre in every frame, and only lose by it
            shrink_harmonics(HARMONIC_WEIGHT * threshold, images, encoding.image_axes)
        low_rank(weight * threshold, images)

    # In a volume each encode's own mean has other holes, which would read as velocity and clear slowly.
    start = encoding.temporal_average(across_encodes=are_alike and is_volume).copy()
    thresholds = _falling(noise, head_start, iterations)
    momenta = rising_momenta(iterations, CINE_MOMENTUM)
    return iterate_images(encoding, start, shrink, thresholds, momenta, averaged=iterations // 8 + 1)


def slice_threshold(encoding: Encoding) -> float:
    """That of a slice's `low_rank_cine`, in the end."""
    return IN_SLICE[0] * math.hypot(encoding.noise, CINE_NOISE_FLOOR)


def _even_out_magnitudes(images: Array) -> None:
    backend = backend_of(images)

    def even_out(frame: int) -> None:
        sizes = abs(images[:, :, frame])
        images[:, :, frame] *= 1 - EVENED + EVENED * sizes.mean(axis=0) / (sizes + 1e-9)

    backend.map(even_out, range(images.shape[2]))


def _falling(threshold: float, head_start: float, iterations: int) -> list[float]:
    """A high threshold clears the aliases sooner. It has come down after two thirds of the iterations."""
    return [threshold * head_start ** max(1 - 1.5 * step / iterations, 0) for step in range(iterations)]
