"""The gridded images of samples off the grid, A^H W y, on the device that holds the coil maps."""

import math
from functools import reduce

import numpy as np

from recon.backends import Array, Taps, backend_of, batches, centred_fft, move
from recon.encodings.noncartesian.pattern import smooth_length
from recon.encodings.noncartesian.samples import Group, NonCartesianSamples
from recon.encodings.taps import OVERSAMPLING, between_cells, in_planes, on_the_grid, shading


def adjoint_of(readouts: NonCartesianSamples, mixing: Array, maps: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """The images; and for each, the weighted energy of its samples and how many cells' noise that holds.

    `mixing` is (virtual coil, coil). That of a stack may have a matrix for each plane.
    """
    backend = backend_of(maps)
    xp = backend.xp
    mixing = move(mixing, backend)
    encodes, frames, *grid = readouts.shape
    cells = [1, 1 if readouts.stack else grid[1], 1]
    shadings = [np.ones(1, "f4")] * 3
    for axis in readouts.path_axes:
        cells[axis] = smooth_length(math.ceil(OVERSAMPLING * grid[axis]))
        shadings[axis] = shading(grid[axis], cells[axis])
    evened = xp.asarray(1 / reduce(np.multiply.outer, shadings))
    combine = backend.combiner(maps, tuple(cells))
    adjoint = xp.empty((encodes, len(maps), frames, *grid), "c8")
    energy, count = np.zeros((2, encodes, frames))

    def fill(image: tuple[int, int]) -> None:
        groups = readouts.groups_of(*image)
        if readouts.stack:
            distinct = dict([next(iter(groups.items()))])
            samples = samples_in_planes(readouts, groups, mixing)
        else:
            distinct = groups
            samples = xp.concatenate([samples_in_planes(readouts, {0: one}, mixing, 1) for one in groups.values()], 1)
        weights = np.concatenate([group.pattern.weights for group in distinct.values()])
        x, z, y = _taps(readouts, distinct, cells)
        taps = x._replace(weights=x.weights * weights[:, None]), z, y
        adjoint[image[0], :, image[1]] = combine(samples, taps, np.array([len(weights)]))[0] * evened
        powers = sum(plane.view("f4") ** 2 for plane in samples) @ xp.ones(2 * samples.shape[2], "f4")
        energy[image] = float(powers.astype("f8") @ xp.asarray(weights.astype("f8")))
        count[image] = samples.shape[2] * sum(float(group.pattern.weights.sum()) for group in groups.values())

    backend.map(fill, list(np.ndindex(encodes, frames)))
    return adjoint, energy, count / readouts.noise_gain**2


def samples_in_planes(
    readouts: NonCartesianSamples, groups: dict[int, Group], mixing: Array, planes: int | None = None
) -> Array:
    """(plane, point, virtual coil), from some partitions that have one pattern. The others count as zeros."""
    backend = backend_of(mixing)
    planes = planes or readouts.partitions
    to_planes = move(centred_fft(np.eye(planes, dtype="c8"), [0], inverse=True)[:, list(groups)], backend)
    rows = np.stack([group.rows for group in groups.values()])
    _, coils, length = readouts.data.shape
    mixed = backend.xp.empty((planes, rows.shape[1] * length, mixing.shape[-2]), "c8")

    def fill(shots: slice) -> None:
        data = move(readouts.data[rows[:, shots]], backend)
        if planes > 1:
            data = to_planes @ data.reshape(len(rows), -1)
        points = backend.xp.ascontiguousarray(data.reshape(planes, -1, coils, length).swapaxes(2, 3))
        mixed[:, shots.start * length : shots.stop * length] = points.reshape(planes, -1, coils) @ mixing.swapaxes(
            -1, -2
        )

    backend.map(fill, batches(backend, rows.shape[1], planes * coils * length))
    valid = readouts.valid_of(rows[0]).ravel()
    return mixed if valid.all() else backend.xp.take(mixed, backend.xp.asarray(np.flatnonzero(valid)), axis=1)


def _taps(readouts: NonCartesianSamples, groups: dict[int, Group], cells: list[int]) -> list[Taps]:
    """Along x, z and y, for the points of these partitions in turn."""
    points = np.concatenate([group.pattern.points for group in groups.values()])
    partitions = np.repeat(list(groups), [len(group.pattern.points) for group in groups.values()])
    taps = [in_planes(len(points))] * 3
    if not readouts.stack:
        taps[1] = on_the_grid(partitions - readouts.partitions // 2, readouts.partitions)
    for axis, places in zip(readouts.path_axes, points.T, strict=True):
        taps[axis] = between_cells(places, readouts.grid[axis], cells[axis])
    return taps
