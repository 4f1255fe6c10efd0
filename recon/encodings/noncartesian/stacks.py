"""A stack whose partitions all have the same readouts. A transform along z turns it into planes of such readouts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from recon.backends import batches, centred_fft, get_backend
from recon.backends.threads import parallel_map
from recon.encodings.cartesian.samples import crop_image, valid_after_cropping
from recon.encodings.mixing import FEWEST, mix_coils, plane_compression
from recon.encodings.noncartesian.samples import NonCartesianSamples, Readouts, Stack

CENTRAL_CELLS = 12  # from the centre of k-space, as far as a calibration region reaches


def slab_of(readouts: Readouts, stack: Stack, planes: np.ndarray) -> Readouts:
    """The readouts of some consecutive image planes along z."""
    measured = np.isin(np.arange(readouts.partitions), stack.partitions)
    kept = np.flatnonzero(valid_after_cropping(measured[None], len(planes))[0])
    matrix = crop_image(np.eye(readouts.partitions, dtype="c8"), planes)[np.ix_(stack.partitions, kept)].T
    rows = np.arange(len(stack.rows) * len(kept)).reshape(-1, len(kept))
    lines = np.repeat(readouts.lines[stack.rows[:, 0]], len(kept), axis=0)
    lines[rows, 2] = kept
    data = _transformed(readouts, stack, partial(mix_coils, matrix), rows, readouts.coils)
    return replace(readouts, data=data, lines=lines, shape=(*readouts.shape[:3], len(planes), readouts.shape[4]))


def compressed(
    readouts: NonCartesianSamples, mixing: np.ndarray, noise: float
) -> tuple[NonCartesianSamples, np.ndarray] | None:
    """The mixed readouts with fewer coils in each plane, and the (z, FEWEST, coil) matrices; if that loses little."""
    if len(mixing) <= FEWEST or not (stack := readouts.stack) or not readouts.has_separate_planes:
        return None
    to_planes = centred_fft(np.eye(readouts.partitions, dtype="c8"), [0], inverse=True)
    groups = [group for part, group in readouts.groups.items() if part[:2] == next(iter(readouts.groups))[:2]]
    pattern = groups[0].pattern
    near = np.flatnonzero(np.linalg.norm(pattern.points * np.array(pattern.grid, "f4"), axis=1) < CENTRAL_CELLS)
    weights = np.sqrt(pattern.weights[near] / pattern.weights[near].mean())
    centre = np.stack([readouts.samples(group, mixing)[:, near] * weights for group in groups])
    by_plane = plane_compression(np.tensordot(to_planes, centre, 1).T, noise / readouts.noise_gain)
    if by_plane is None:
        return None
    matrices = by_plane @ mixing

    def compress(data: np.ndarray) -> np.ndarray:
        return np.asarray(mix_coils(to_planes.conj().T, matrices @ mix_coils(to_planes, data)))

    fewer = replace(readouts, data=_transformed(readouts, stack, compress, stack.rows, FEWEST))
    vars(fewer).update(groups=readouts.groups, noise_gain=readouts.noise_gain)
    return fewer, by_plane


def _transformed(
    readouts: NonCartesianSamples,
    stack: Stack,
    change: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    coils: int,
) -> np.ndarray:
    """`change` maps (shot, partition, coil, sample) data to so many coils, which go to these (shot, partition) rows."""
    data = np.empty((rows.size, coils, readouts.data.shape[2]), "c8")

    def fill(some: slice) -> None:
        data[rows[some]] = change(readouts.data[stack.rows[some]])

    parallel_map(fill, batches(get_backend("cpu"), len(rows), stack.rows.shape[1] * readouts.data[0].size))
    return data
