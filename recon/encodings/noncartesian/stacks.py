"""A stack whose partitions all have the same readouts. A transform along z turns it into planes of such readouts."""

from dataclasses import replace

import numpy as np

from recon.backends import Array, backend_of, batches, get_backend
from recon.backends.threads import parallel_map
from recon.encodings.cartesian.samples import crop_image, valid_after_cropping
from recon.encodings.mixing import FEWEST, mix_coils, plane_compression
from recon.encodings.noncartesian.adjoint import samples_in_planes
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
    data = np.empty((rows.size, *readouts.data.shape[1:]), "c8")

    def fill(shots: slice) -> None:
        data[rows[shots]] = mix_coils(matrix, readouts.data[stack.rows[shots]])

    parallel_map(fill, batches(get_backend("cpu"), len(rows), stack.rows.shape[1] * readouts.data[0].size))
    return replace(readouts, data=data, lines=lines, shape=(*readouts.shape[:3], len(planes), readouts.shape[4]))


def plane_mixing(readouts: NonCartesianSamples, mixing: Array, noise: float) -> Array | None:
    """(z, FEWEST, virtual coil) matrices that leave fewer coils in each plane, if that loses little."""
    if len(mixing) <= FEWEST or not readouts.has_separate_planes:
        return None
    groups = readouts.groups_of(*next(iter(readouts.groups))[:2])
    pattern = groups[0].pattern
    near = np.flatnonzero(np.linalg.norm(pattern.points * np.array(pattern.grid, "f4"), axis=1) < CENTRAL_CELLS)
    xp = backend_of(mixing).xp
    weights = xp.asarray(np.sqrt(pattern.weights[near] / pattern.weights[near].mean()))
    centre = xp.take(samples_in_planes(readouts, groups, mixing), xp.asarray(near), axis=1) * weights[:, None]
    return plane_compression(centre.transpose(1, 2, 0), noise / readouts.noise_gain)
