"""The published algorithm, written plainly on SciPy's FFT and PyWavelets: the baseline and the oracle.

Ong, Cheng and Lustig, "General phase regularized reconstruction using phase cycling", Magn Reson Med 2018;80:112.
"""

import warnings
from collections.abc import Sequence

import numpy as np
import pywt
from scipy import fft

from recon.backends.threads import idle_cores
from recon.encodings.base import Encoding
from recon.encodings.operator import DataTerm
from recon.models.base import Variable
from recon.models.phase import PhaseModel
from recon.options import Options

# As published.
ROUNDS = 100
INNER_STEPS = 10
WRAP_PATTERNS = 16
HALVE_AFTER = (10, 30, 70)  # rounds, so that the random shifts settle
# For images with a peak of 1.
MAGNITUDE_WEIGHT = 0.003
PHASE_WEIGHT = 0.005


class PlainWaveletPrior:
    """Soft thresholding of three levels of detail, on a randomly shifted grid."""

    def __init__(self, wavelet: str, axes: Sequence[int], seed: Sequence[int]) -> None:
        self.wavelet = wavelet
        self.axes = axes
        self.random = np.random.default_rng(seed)

    def __call__(self, threshold: float, values: np.ndarray) -> np.ndarray:
        axes = [axis for axis in self.axes if values.shape[axis] >= 8]
        if not axes:
            return values
        shift = self.random.integers(0, 8, len(axes))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Level value")  # periodic ends are meant
            bands = pywt.wavedecn(np.roll(values, shift, axes), self.wavelet, "periodization", 3, axes)
        for level in bands[1:]:
            for name, band in level.items():
                level[name] = np.sign(band) * np.maximum(abs(band) - np.float32(threshold), 0)
        result = pywt.waverecn(bands, self.wavelet, "periodization", axes)
        return np.roll(result[tuple(slice(n) for n in values.shape)], -shift, axes)


def published_regularisers(
    encoding: Encoding, options: Options, magnitudes: np.ndarray, phases: np.ndarray, phase_wavelet: str = "db6"
) -> dict[str, Variable]:
    """The paper's priors: db4 on the magnitudes, and wavelets on the cycled phases. A threshold is a prior's weight."""
    peak = float(abs(encoding.adjoint).max())
    axes = encoding.image_axes
    magnitude_prior = PlainWaveletPrior("db4", axes, (options.seed, 0))
    phase_prior = PlainWaveletPrior(phase_wavelet, axes, (options.seed, 1))
    return {
        "magnitude": Variable(magnitudes, magnitude_prior, MAGNITUDE_WEIGHT * peak * options.magnitude_weight),
        "phase": Variable(phases, phase_prior, PHASE_WEIGHT * peak**2 * options.phase_weight, cyclic=True),
    }


def residual(encoding: DataTerm, images: np.ndarray) -> np.ndarray:
    """A^H (y - A images)"""
    if not (isinstance(encoding, Encoding) and encoding.is_cartesian):  # the paper has no trajectories
        stepped = images.astype("c8").reshape(encoding.adjoint.shape)
        encoding.descend(stepped)
        return stepped.reshape(images.shape) - images
    axes = encoding.image_axes
    workers = idle_cores() + 1
    coil_images = np.einsum("sc...,est...->etc...", encoding.maps, images.reshape(encoding.adjoint.shape))
    kspace = fft.fftshift(fft.fftn(fft.ifftshift(coil_images, axes), axes=axes, workers=workers), axes)
    kspace *= encoding.mask[:, :, None]
    coil_images = fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, workers=workers), axes)
    return (encoding.adjoint - np.einsum("sc...,etc...->est...", encoding.maps.conj(), coil_images)).reshape(
        images.shape
    )


def solve_reference(
    encoding: DataTerm, model: PhaseModel, options: Options, rounds: int | None = None
) -> tuple[np.ndarray, int]:
    """Alternate proximal gradient steps on the magnitudes and on the phases. Returns the images, and the rounds."""
    model.check_images(encoding.adjoint)
    random = np.random.default_rng(options.seed)
    rounds = rounds or options.max_iterations or ROUNDS
    magnitudes = [one for one in model.variables if np.may_share_memory(one.values, model.magnitudes)]
    phases = [one for one in model.variables if not np.may_share_memory(one.values, model.magnitudes)]
    starts = [variable.values.copy() for variable in phases]
    pace = 1.0
    for finished in range(rounds):
        pace /= 2 if finished in HALVE_AFTER else 1
        carriers = model.carriers()
        step = pace / model.magnitude_bound
        for _ in range(INNER_STEPS):
            images = (carriers * model.amounts()).sum(axis=1)
            model.magnitudes += step * model.magnitude_descent(carriers, residual(encoding, images))
            for variable in magnitudes:
                variable.shrink(step)
        step = pace / (model.phase_bound * float((model.amounts() ** 2).max()) + 1e-30)
        for _ in range(INNER_STEPS):
            carriers = model.carriers()
            images = (carriers * model.amounts()).sum(axis=1)
            model.phases += step * model.phase_descent(carriers, residual(encoding, images))
            offset = 2 * np.pi * int(random.integers(WRAP_PATTERNS)) / WRAP_PATTERNS
            for variable, start in zip(phases, starts, strict=True):
                cycled = variable.cyclic and options.phase_cycling
                wraps = (start + offset + np.pi) % (2 * np.pi) - np.pi - start if cycled else 0
                variable.values += wraps
                variable.shrink(step)
                variable.values -= wraps
    return (model.carriers() * model.amounts()).sum(axis=1).reshape(encoding.adjoint.shape).astype("c8"), rounds
