"""Plain complex images under a sparsity prior: L1-ESPIRiT."""

from collections.abc import Sequence

from recon.backends import Array
from recon.models.base import Variable


class ComplexModel:
    """Its unknowns are the `images` themselves."""

    def __init__(self, start: Array) -> None:
        self.images = start.copy()
        self.variables: Sequence[Variable] = []

    def render(self, images: Array) -> None:
        images[...] = self.images

    def follow(self, images: Array) -> None:
        self.images[...] = images
