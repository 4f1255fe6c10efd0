"""A user's prior, shown one image at a time in the user's order of axes."""

from dataclasses import dataclass

from recon.backends import Array, backend_of
from recon.errors import InputError
from recon.priors import Prior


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
