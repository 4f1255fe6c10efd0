"""Plain complex images under a sparsity prior: L1-ESPIRiT."""

from collections.abc import Sequence

from recon.backends import Array, backend_of, batches
from recon.models.base import Variable


class ComplexModel:
    """Its unknowns, `parts`, are the real and the imaginary part of each image."""

    def __init__(self, start: Array) -> None:
        self.backend = backend_of(start)
        self.parts = self.backend.xp.empty((2, *start.shape), "f4")
        self._spans = batches(self.backend, start.size, 1)
        self.variables: Sequence[Variable] = []

        def split(encode: int) -> None:  # the start may repeat one frame, and so cannot be flattened
            self.parts[0, encode] = start[encode].real
            self.parts[1, encode] = start[encode].imag

        self.backend.map(split, range(len(start)))

    def render(self, images: Array) -> None:
        def join(span: slice) -> None:
            some = images.reshape(-1)[span]
            some.real[...], some.imag[...] = self.parts.reshape(2, -1)[:, span]

        self.backend.map(join, self._spans)

    def follow(self, images: Array) -> None:
        def split(span: slice) -> None:
            some = images.reshape(-1)[span]
            self.parts.reshape(2, -1)[0, span] = some.real
            self.parts.reshape(2, -1)[1, span] = some.imag

        self.backend.map(split, self._spans)
