"""Plain complex images under a sparsity prior: L1-ESPIRiT. Water/fat and flow start from these."""

from recon.backends import Array, backend_of, batches
from recon.encodings.base import Encoding
from recon.options import Options
from recon.priors.temporal import TemporalPrior
from recon.priors.wavelet import WaveletPrior
from recon.solver import Prior, Variable, effective_noise, solve


class ComplexModel:
    def __init__(self, start: Array, prior: Prior, threshold: float) -> None:
        self.backend = backend_of(start)
        self.parts = self.backend.xp.empty((2, *start.shape), "f4")
        self._spans = batches(self.backend, start.size, 1, 500_000)
        self.follow(start)
        self.variables = [Variable(self.parts, prior, threshold)]

    def render(self, images: Array) -> None:
        flat, parts = images.reshape(-1), self.parts.reshape(2, -1)

        def join(span: slice) -> None:
            flat.real[span], flat.imag[span] = parts[:, span]

        self.backend.map(join, self._spans)

    def follow(self, images: Array) -> None:
        flat, parts = images.reshape(-1), self.parts.reshape(2, -1)

        def split(span: slice) -> None:
            parts[0, span], parts[1, span] = flat.real[span], flat.imag[span]

        self.backend.map(split, self._spans)


def rough_images(encoding: Encoding, options: Options, iterations: int, temporal: bool = True) -> tuple[Array]:
    """A few iterations of L1-ESPIRiT, with a prior across any frames."""
    if encoding.sampled_share == 1:
        return (encoding.adjoint,)
    spatial = WaveletPrior("db2", 2, axes=encoding.image_axes, seed=(options.seed, 9))
    start, prior = (encoding.shared_view(), TemporalPrior(spatial)) if temporal else (encoding.adjoint, spatial)
    model = ComplexModel(start, prior, 0.3 * effective_noise(encoding))
    return (solve(encoding, model, options, iterations=iterations, head_start=3.0).images,)
