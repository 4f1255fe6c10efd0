"""Radial and spiral samples by exact Fourier sums. Coordinates are SigPy's: ([z,] y, x) in cycles per field of view."""

import numpy as np

from tests.support.arrays import coils, gaussian
from tests.support.streams import Stream, acquire, flag

GOLDEN = np.pi * (5**0.5 - 1) / 2


def spokes(count, shape, first=0, step=GOLDEN):
    """(spoke, sample, axis), twice oversampled."""
    numbers, size = first + np.arange(count), max(shape)
    if len(shape) == 2:
        directions = [np.sin(step * numbers), np.cos(step * numbers)]
    else:
        height, angle = (numbers - first + 0.5) / count, 2 * GOLDEN * numbers
        directions = [height, np.sqrt(1 - height**2) * np.sin(angle), np.sqrt(1 - height**2) * np.cos(angle)]
    return np.transpose(directions)[:, None] * (np.arange(-size, size) / (2 * size))[:, None] * shape


def arms(count, shape, turn=0.0):
    """Archimedean, one cell apart."""
    radius = 0.5 * np.sqrt(np.linspace(0, 1, 2 * max(shape) ** 2 // count))
    points = radius * np.exp(2j * np.pi * (radius * max(shape) / count + np.arange(count)[:, None] / count + turn))
    return np.stack([points.imag, points.real], axis=-1) * shape


def stacked(paths, partitions):
    """(partition, shot, sample, 3) from paths in the plane, or from some for each partition."""
    paths = np.broadcast_to(paths, (partitions, *np.shape(paths)[-3:]))
    kz = np.broadcast_to((np.arange(partitions) - partitions // 2)[:, None, None, None], (*paths.shape[:3], 1))
    return np.concatenate([kz, paths], axis=-1)


def fourier_sum(images, coord):
    """Unitary, over as many of the last axes as `coord` has."""
    axes = coord.shape[-1]
    shape, points = images.shape[-axes:], coord.reshape(-1, axes)
    waves = [np.exp(-2j * np.pi * np.outer(np.arange(n) - n // 2, k) / n) for n, k in zip(shape, points.T, strict=True)]
    sums = images.astype("c8") @ waves[-1].astype("c8")
    for wave in waves[-2::-1]:
        sums = (sums * wave.astype("c8")).sum(axis=-2)
    return sums.reshape(*images.shape[:-axes], *coord.shape[:-1]) / np.sqrt(np.prod(shape), dtype="f4")


def samples_of(images, coord, count=4, noise=0.002):
    """(..., coil, shot, sample)"""
    axes = coord.shape[-1]
    sums = fourier_sum(np.expand_dims(images, -axes - 1) * coils(images.shape[-axes:], count), coord)
    return sums + gaussian(np.random.default_rng(0), sums.shape, noise)


def late(coord, delays):
    """Spokes as they are played when each axis is so many samples late."""
    return coord + (coord[..., 1:2, :] - coord[..., :1, :]) * delays


def acquire_shots(images, coords, kind="radial", played=None, view=None, **header):
    """Scan (frame, set, echo, z, y, x) images, at (frame, set, echo, [partition,] shot, sample, axis) `coords`.

    Leading axes may be left out. Trajectories are stored in cycles per voxel.
    `view` is the header's matrix, if the images are larger.
    """
    images = np.reshape(images, (1, 1, 1, *images.shape)[-6:])
    shape, is_stack = images.shape[3:], header.pop("stack", False)
    scan = acquire(np.zeros((*images.shape[:3], *(view or shape))), np.arange((view or shape)[1]) == 0, **header)
    heads, data, stored = [], [], []
    for image in np.ndindex(images.shape[:3]):
        own, true = (
            np.broadcast_to(points, (*images.shape[:3], *np.shape(points)[-3 - is_stack :]))[image]
            for points in (coords, coords if played is None else played)
        )
        samples = samples_of(images[image].reshape(shape[-own.shape[-1] :]), true)
        for place in np.ndindex(own.shape[:-2]):
            head = scan.heads[0].copy()
            index, path = head["idx"], (own[place] / shape[-own.shape[-1] :])[:, ::-1]
            index["phase"], index["set"], index["contrast"] = image
            index["kspace_encode_step_1"], index["kspace_encode_step_2"] = place[-1], place[0] * is_stack
            head["flags"], head["center_sample"] = 0, np.linalg.norm(path[:, :2], axis=1).argmin()
            heads.append(head)
            data.append(samples[(slice(None), *place)])
            stored.append(path[:, :2] if is_stack else path)
    heads = np.array(heads)
    heads["flags"][-1] = flag("LAST_IN_MEASUREMENT")
    return Stream(scan.xml.replace("cartesian", kind), heads, data, stored)
