"""What the solver asks of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from recon.backends import Array
from recon.priors import Prior


@dataclass
class Variable:
    """Some of a model's unknowns, with their prior."""

    values: Array  # float32 and contiguous; updated in place
    prior: Prior
    threshold: float
    cyclic: bool = False  # adding 2 pi changes no image, so phase cycling applies

    def shrink(self, step: float) -> None:
        """Apply the prior at `step` times the threshold."""
        if self.threshold == 0:
            return
        shaped = self.values.reshape(getattr(self.prior, "shape", self.values.shape))  # a SigPy Prox checks it
        result = self.prior(self.threshold * step, shaped)
        if result is not shaped:
            shaped[...] = result


class Model(Protocol):
    variables: Sequence[Variable]

    def render(self, images: Array) -> None:
        """Write the complex (encode, set, frame, x, z, y) images of the current unknowns."""

    def follow(self, images: Array) -> None:
        """Move the unknowns towards these images, voxel by voxel."""


DAMPING = 0.5  # of bright tissue; darker voxels turn their phases slowly, or noise would spin them


def last_damping(faintest: float) -> float:
    """For the steps after the solve, when every voxel that is clear of the noise should follow its samples."""
    return min(2 * faintest, DAMPING / 5)
