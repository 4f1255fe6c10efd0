"""A stack whose partitions all have the same shots. A transform along z turns it into planes of such shots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from recon.backends import batches, centred_fft, get_backend
from recon.backends.threads import parallel_map
from recon.encodings.cartesian.kspace import narrow_valid, narrowed
from recon.encodings.mixing import FEWEST, mix_coils, plane_compression

if TYPE_CHECKING:
    from recon.encodings.noncartesian.kspace import Shots

CENTRAL_CELLS = 12  # from the centre of k-space, as far as a calibration region reaches


class Stack(NamedTuple):
    rows: np.ndarray  # (shot, partition)
    partitions: np.ndarray  # consecutive; partial Fourier leaves some out

    @classmethod
    def of(cls, shots: "Shots") -> "Stack | None":
        """A slice is a stack of one."""
        partitions = np.unique(shots.lines[:, 2])
        if len(shots.path_axes) == 3 or len(shots.lines) % len(partitions) or np.ptp(partitions) >= len(partitions):
            return None
        rows = np.lexsort(shots.lines.T[[3, 1, 0, 2]]).reshape(len(partitions), -1).T
        steps = np.outer(partitions - partitions[0], [0, 0, 1, 0])
        return cls(rows, partitions) if (shots.lines[rows] == shots.lines[rows[:, :1]] + steps).all() else None


def slab_of(shots: "Shots", stack: Stack, planes: np.ndarray) -> "Shots":
    """The shots of some consecutive image planes along z."""
    measured = np.isin(np.arange(shots.partitions), stack.partitions)
    kept = np.flatnonzero(narrow_valid(measured[None], len(planes))[0])
    matrix = narrowed(np.eye(shots.partitions, dtype="c8"), planes)[np.ix_(stack.partitions, kept)].T
    rows = np.arange(len(stack.rows) * len(kept)).reshape(-1, len(kept))
    lines = np.repeat(shots.lines[stack.rows[:, 0]], len(kept), axis=0)
    lines[rows, 2] = kept
    data = _transformed(shots, stack, partial(mix_coils, matrix), rows, shots.coils)
    return replace(shots, data=data, lines=lines, shape=(*shots.shape[:3], len(planes), shots.shape[4]))


def compressed(shots: "Shots", mixing: np.ndarray, noise: float) -> "tuple[Shots, np.ndarray] | None":
    """The mixed shots with fewer coils in each plane, and the (z, FEWEST, coil) matrices; if that loses little."""
    if len(mixing) <= FEWEST or not (stack := shots.stack) or not shots.has_separate_planes:
        return None
    to_planes = centred_fft(np.eye(shots.partitions, dtype="c8"), [0], inverse=True)
    groups = [group for part, group in shots.groups.items() if part[:2] == next(iter(shots.groups))[:2]]
    pattern = groups[0].pattern
    near = np.flatnonzero(np.linalg.norm(pattern.points * np.array(pattern.grid, "f4"), axis=1) < CENTRAL_CELLS)
    weights = np.sqrt(pattern.weights[near] / pattern.weights[near].mean())
    centre = np.stack([shots.samples(group, mixing)[:, near] * weights for group in groups])
    by_plane = plane_compression(np.tensordot(to_planes, centre, 1).T, noise / shots.noise_gain)
    if by_plane is None:
        return None
    matrices = by_plane @ mixing

    def compress(data: np.ndarray) -> np.ndarray:
        return np.asarray(mix_coils(to_planes.conj().T, matrices @ mix_coils(to_planes, data)))

    fewer = replace(shots, data=_transformed(shots, stack, compress, stack.rows, FEWEST))
    vars(fewer).update(groups=shots.groups, noise_gain=shots.noise_gain)
    return fewer, by_plane


def _transformed(
    shots: "Shots", stack: Stack, change: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, coils: int
) -> np.ndarray:
    """`change` maps (shot, partition, coil, sample) data to so many coils, which go to these (shot, partition) rows."""
    data = np.empty((rows.size, coils, shots.data.shape[2]), "c8")

    def fill(some: slice) -> None:
        data[rows[some]] = change(shots.data[stack.rows[some]])

    parallel_map(fill, batches(get_backend("cpu"), len(rows), stack.rows.shape[1] * shots.data[0].size))
    return data
