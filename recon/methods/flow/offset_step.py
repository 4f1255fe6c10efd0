"""Fit the eddy-current offsets to the samples of still tissue.

A fit to images finds what the priors and the aliases have left in them. Of a sparse scan that is not the offset.
"""

import numpy as np

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.methods.flow.background import nearest_polynomial
from recon.models.phase import PhaseModel

STILL = 0.15  # radians, as the root mean square over the frames; noise and aliases stir tissue by less
DARKEST = 0.1  # of bright tissue; the velocity of darker voxels is noise


def step_offsets(model: PhaseModel, encoding: Encoding, matrix: np.ndarray, orders: tuple[int | None, ...]) -> None:
    """One Gauss-Newton step on a flow model's offsets, in place. Each voxel keeps its total phase."""
    if all(order is None for order in orders):
        return
    xp = encoding.backend.xp
    still = _still_voxels(model, encoding)
    images = xp.empty(encoding.adjoint.shape, "c8")
    velocities = model.phases[1:].copy()
    model.phases[1:] *= ~still
    model.render(images)
    model.phases[1:] = velocities
    residual = encoding.adjoint - encoding.normal(images)
    images *= still
    power = (abs(images) ** 2).sum(axis=(1, 2))
    slopes = (images.conj() * residual).imag.sum(axis=(1, 2))
    # A polynomial hardly changes the spectrum of the images, so the samples see the same share of every term.
    seen = (images.conj() * encoding.normal(images)).real.sum(axis=(1, 2))
    step = xp.zeros(slopes.shape, "f4")
    for number, order in enumerate(orders):
        part = np.s_[..., number : number + 1, :] if len(orders) > 1 else np.s_[...]
        if order is not None:
            shares = seen[part].sum(axis=(1, 2, 3)) / (power[part].sum(axis=(1, 2, 3)) + 1e-20)
            turns = slopes[part] / (shares[:, None, None, None] + 1e-20)
            step[part] = nearest_polynomial(turns, power[part].mean(axis=0), order)
    model.offsets += step
    unmixing = xp.asarray(np.linalg.pinv(matrix).astype("f4"))
    model.phases -= xp.tensordot(unmixing, step, 1)[:, None, None]


def _still_voxels(model: PhaseModel, encoding: Encoding) -> Array:
    """(x, z, y): those that neither move nor have a neighbour that does."""
    xp = encoding.backend.xp
    unrest = (model.phases[1:, 0] ** 2).mean(axis=1).sum(axis=0)
    moving = (unrest > STILL**2) & (abs(model.magnitudes[0, 0]).mean(axis=0) > DARKEST)
    for axis in encoding.image_axes:
        moving = moving | xp.roll(moving, 1, axis) | xp.roll(moving, -1, axis)
    return ~moving
