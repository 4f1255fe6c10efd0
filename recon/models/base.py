"""What the solver asks of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from recon.backends import Array, backend_of
from recon.priors import Prior


@dataclass
class Variable:
    """Some of a model's unknowns, with their prior.

    Attributes:
        values: Contiguous, ending in (x, z, y): the model's own array, or a view of it. Updated in place. They are
            float32, unless they are complex images.
        prior: Called as prior(threshold, values) in each iteration.
        threshold: In the unit of the values, where bright tissue is near 1. At 0 the prior is not called.
        cyclic: Whether adding 2 pi changes no image, so that phase cycling applies.
    """

    values: Array
    prior: Prior
    threshold: float
    cyclic: bool = False

    def shrink(self, step: float) -> None:
        """Apply the prior to the values, in place.

        Args:
            step: Multiplies the threshold.
        """
        if self.threshold == 0:
            return
        shaped = self.values.reshape(getattr(self.prior, "shape", self.values.shape))  # a SigPy Prox checks it
        result = self.prior(self.threshold * step, shaped)
        if result is not shaped:
            shaped[...] = result


class Model(Protocol):
    """What `solve` asks of a model: how its real unknowns make complex images, and how they follow them.

    Attributes:
        variables: The unknowns that have a prior.
    """

    variables: Sequence[Variable]

    def render(self, images: Array) -> None:
        """Write the images of the current unknowns.

        Args:
            images: Complex64 (encode, map set, frame, x, z, y), to be overwritten.
        """

    def follow(self, images: Array) -> None:
        """Move the unknowns towards some images, voxel by voxel: by one Gauss-Newton step, or by an exact fit.

        Args:
            images: Complex64 (encode, map set, frame, x, z, y), after a gradient step on the data term.
        """


DAMPING = 0.5  # of bright tissue; darker voxels turn their phases slowly, or noise would spin them


def last_damping(faintest: float) -> float:
    """For the steps after the solve, when every voxel that is clear of the noise should follow its samples."""
    return min(2 * faintest, DAMPING / 5)


def turned(angle: Array, fading: Array) -> Array:
    """exp(i angle - fading), several times as fast as the complex exponential."""
    xp = backend_of(angle).xp
    size = xp.exp(-fading)
    result = xp.empty(angle.shape, "c8")
    result.real[...] = size * xp.cos(angle)
    result.imag[...] = size * xp.sin(angle)
    return result
