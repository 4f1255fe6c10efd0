"""The gridded images of samples off the grid, A^H W y, on the device that holds the coil maps."""

import numpy as np

from recon.backends import Array, Taps, backend_of, batches, centred_fft, move
from recon.encodings.noncartesian.samples import Group, NonCartesianSamples
from recon.encodings.taps import finer_grid, on_the_grid


def adjoint_of(readouts: NonCartesianSamples, mixing: Array, maps: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """The images; and for each, the weighted energy of its samples and how many cells' noise that holds.

    `mixing` is (virtual coil, coil). That of a stack may have a matrix for each plane.
    """
    backend = backend_of(maps)
    xp = backend.xp
    mixing = move(mixing, backend)
    encodes, frames, *grid = readouts.shape
    cells, shading = finer_grid(grid, readouts.path_axes)
    evened = xp.asarray(1 / shading)
    combine = backend.combiner(
        maps, cells if readouts.stack else (cells[0], max(cells[1], readouts.partitions), cells[2])
    )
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
        taps = _taps(readouts, distinct)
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


def _taps(readouts: NonCartesianSamples, groups: dict[int, Group]) -> list[Taps]:
    """Along x, z and y, for the points of these partitions in turn."""
    each = [group.pattern.taps(readouts.path_axes) for group in groups.values()]
    taps = [Taps(*map(np.concatenate, zip(*along, strict=True))) for along in zip(*each, strict=True)]
    if readouts.partitions > 1 and not readouts.stack:
        partitions = np.repeat(list(groups), [len(group.pattern.points) for group in groups.values()])
        taps[1] = on_the_grid(partitions - readouts.partitions // 2, readouts.partitions)
    return taps
