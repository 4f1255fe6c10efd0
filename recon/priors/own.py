"""A user's prior, shown the kind of array that the user gave, one image at a time in the user's order of axes."""

from dataclasses import dataclass

from recon.backends import Array, Backend, backend_of, move
from recon.errors import InputError
from recon.priors import Prior


def at_home(prior: Prior, home: Backend) -> Prior:
    """One that was written for NumPy gets NumPy's arrays, even if the solve has gone to a GPU."""
    return lambda threshold, values: move(prior(threshold, move(values, home)), backend_of(values))


@dataclass(frozen=True)
class ImageByImage:
    """The prior sees (z, y, x) volumes or, with two `dimensions`, each (y, x) slice."""

    prior: Prior
    dimensions: int

    def __call__(self, threshold: float, values: Array) -> Array:
        xp = backend_of(values).xp
        for volume in xp.moveaxis(values.reshape(-1, *values.shape[-3:]), 1, -1):
            for image in volume if self.dimensions == 2 else [volume]:
                result = self.prior(threshold, xp.ascontiguousarray(image))
                if getattr(result, "size", None) != image.size:
                    raise InputError(f"A prior returned no image of shape {image.shape}; return the shrunk image.")
                image[...] = result.real.reshape(image.shape)
        return values
