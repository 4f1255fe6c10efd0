"""How far noise and the remaining background move the velocities. docs/uncertainty.md has the method's limits."""

import math

import numpy as np

from recon.backends import Array, Maps, move
from recon.encodings.samples import Samples
from recon.methods.flow.background import StaticTissue
from recon.methods.flow.initial import first_look
from recon.methods.flow.schemes import FlowOptions, Scheme
from recon.problem import Problem

BLOCKS = 4  # along each axis. Within one, noise averages out, and a background that the fit missed does not
FIT_SHARE = 0.25  # of a block's variance stays in the fit: a plane has three terms, and a body fills twelve blocks
VESSEL_VOXELS = 5  # across a small vessel, whose spectrum tells which part of k-space its flow rests on


def velocity_errors(
    magnitude: Array, noise: float, offsets: Array, scheme: Scheme, options: FlowOptions, problem: Problem
) -> Maps:
    """Two maps in cm/s, for a direction whose `Scheme.covariance` is 1. `noise` is in the units of the magnitude.

    `velocity_noise` is each voxel's own deviation in each frame. `velocity_offset` is one that all voxels and frames of
    a slice or volume share; 0 where there is too little static tissue to tell.
    """
    xp = problem.home.xp
    phase_noise = noise / math.sqrt(2)
    gains = xp.asarray(np.array([_undersampling_gain(kspace) for kspace in problem.kspaces], "f4"))[:, None]
    # However faint a voxel is, its phase errs by no more than a random one does.
    radians = xp.minimum(phase_noise * gains / (magnitude + 1e-20), math.pi / math.sqrt(3))
    look = first_look(problem, options)
    slices = len(problem.kspaces)
    images = look.without(offsets)
    parts = [images[..., z : z + 1, :] for z in range(slices)] if slices > 1 else [images]
    left = np.array([_remaining_offset(StaticTissue.of(part, look.encoding.noise), scheme) for part in parts], "f4")
    return {
        "velocity_noise": radians / scheme.gain,
        "velocity_offset": xp.ones((1, *problem.grid), "f4") * move(left[:, None], problem.home),
    }


def _undersampling_gain(kspace: Samples) -> float:
    """The noise of a small vessel's flow over that with full sampling. Coils spread a line over its neighbours."""
    from scipy import ndimage  # slow to import

    if len(kspace.path_axes) > 1:  # spokes and spirals measure the centre more often than needed
        return math.sqrt(max(1 / kspace.sampled_share, 1))
    shares = np.zeros(kspace.grid[1:])
    np.add.at(shares, tuple(kspace.lines[:, 2:].T), 1 / math.prod(kspace.shape[:2]))
    shares = np.maximum(ndimage.gaussian_filter(shares, 1.5, mode="nearest"), kspace.sampled_share / 2)
    z, y = (np.sinc(VESSEL_VOXELS * (np.arange(n) - n // 2) / n) ** 2 for n in shares.shape)
    return math.sqrt(np.average(1 / shares, weights=np.outer(z, y)))


def _remaining_offset(static: StaticTissue, scheme: Scheme) -> float:
    """The root mean square of the background that blocks of static tissue still show, and of the fit's own noise.

    Each block is halved as a chessboard is. What the halves share is background, and their difference is noise.
    """
    places = [index * 2 * BLOCKS // n for index, n in zip(np.nonzero(static.mask), static.mask.shape, strict=True)]
    half = 2 * np.ravel_multi_index([place // 2 for place in places], (BLOCKS,) * 3) + sum(places) % 2

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(half, static.weights**2 * values, 2 * BLOCKS**3).reshape(-1, 2).T

    weights = totals(np.ones(len(half)))
    if not (static.is_enough() and weights.min(axis=0).any()):
        return 0.0
    deviations = np.sqrt(scheme.covariance.diagonal()[list(scheme.directions)])
    velocities = scheme.decoder @ static.phases / scheme.gain / deviations[:, None]
    black, white = np.stack([totals(one) / (weights + 1e-30) for one in velocities], axis=1)
    background, noise = (
        np.average(squares.mean(axis=0), weights=weights.min(axis=0))
        for squares in (black * white, (black - white) ** 2 / 4)
    )
    return math.sqrt(max(background, 0) + FIT_SHARE * noise + 1e-12)
