"""A fixed number of iterations on the complex images themselves, with no model between them and their prior."""

from collections.abc import Callable, Sequence

from recon.backends import Array
from recon.encodings.base import Encoding


def iterate_images(
    encoding: Encoding,
    images: Array,
    shrink: Callable[[float, Array], object],
    thresholds: Sequence[float],
    momenta: Sequence[float],
    averaged: int,
) -> Array:
    """A gradient step and shrink(threshold, images), in place, for each threshold. The start is overwritten.

    The result is the mean of the last few iterates, which evens out the prior's random shifts.
    """
    backend = encoding.backend
    previous = backend.xp.empty(images.shape, "c8")  # the first step has no momentum
    current = images
    mean = backend.xp.empty(images.shape, "c8") if averaged > 1 else None
    for step, (threshold, momentum) in enumerate(zip(thresholds, momenta, strict=True)):
        backend.run("extrapolate", current.size, previous, current, float(momentum) if step else 0.0)
        encoding.descend(previous)
        shrink(float(threshold), previous)
        current, previous = previous, current
        if mean is not None and (count := step - max(len(thresholds) - averaged, 0) + 1) > 0:
            backend.run("extrapolate", mean.size, mean, current, 1 / count - 1)  # a running mean
    return current if mean is None else mean


def rising_momenta(iterations: int, most: float) -> list[float]:
    """Nesterov's, which suit a start that is far from the answer."""
    return [min(step / (step + 3), most) for step in range(iterations)]
