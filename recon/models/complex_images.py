"""Plain complex images under a sparsity prior: L1-ESPIRiT."""

from collections.abc import Sequence

from recon.backends import Array, backend_of, batches
from recon.models.base import Variable


class ComplexModel:
    """Its unknowns, `parts`, are the real and the imaginary part of each image."""

    def __init__(self, start: Array) -> None:
        self.backend = backend_of(start)
        self.parts = self.backend.xp.empty((2, *start.shape), "f4")
        self._spans = batches(self.backend, start.shape[-3], start.size // start.shape[-3], 500_000)
        self.follow(start)
        self.variables: Sequence[Variable] = []

    def render(self, images: Array) -> None:
        def join(planes: slice) -> None:
            images.real[..., planes, :, :], images.imag[..., planes, :, :] = self.parts[..., planes, :, :]

        self.backend.map(join, self._spans)

    def follow(self, images: Array) -> None:
        def split(planes: slice) -> None:
            some = images[..., planes, :, :]
            self.parts[0, ..., planes, :, :] = some.real
            self.parts[1, ..., planes, :, :] = some.imag

        self.backend.map(split, self._spans)
