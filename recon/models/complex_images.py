"""Plain complex images under a sparsity prior: L1-ESPIRiT."""

from collections.abc import Sequence

from recon.backends import Array, backend_of, batches
from recon.models.base import Variable


class ComplexModel:
    """Its unknowns, `parts`, are the real and the imaginary part of each image."""

    def __init__(self, start: Array) -> None:
        self.backend = backend_of(start)
        self.parts = self.backend.xp.empty((2, *start.shape), "f4")
        self._spans = batches(self.backend, start.size, 1, 500_000)
        self.follow(start)
        self.variables: Sequence[Variable] = []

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
