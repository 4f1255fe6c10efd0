"""Where a sequence's readouts lie in k-space: as lines on a grid if they are, and else as trajectories."""

from dataclasses import dataclass

import numpy as np

from gadgets.intake.arrival.stored_steps import steps_of
from gadgets.intake.noncartesian.units import matrix_reached
from gadgets.intake.protocol.unsupported import STRAIGHT
from recon.errors import InputError

ROUNDING = 0.02  # of a cell. A .seq file holds six digits
MOST_OVERSAMPLING = 2  # of a phase-encode axis
HALF_CELL = 0.5 + ROUNDING  # lines often lie half a cell to each side of the centre


@dataclass(frozen=True)
class SequenceGrid:
    """Triples are read, phase and slice."""

    axes: tuple[int, ...]  # the gradient axis of each
    matrix: tuple[int, ...]
    fov_mm: tuple[float, ...]
    cells: np.ndarray  # (readout, 3): of the first sample, counted from the centre; 0 along a trajectory's axes
    is_reversed: np.ndarray | None  # of each line; None for trajectories
    columns: int = 0  # of a trajectory

    def trajectory(self, path: np.ndarray) -> np.ndarray | None:
        """In cycles per voxel."""
        scale = np.divide(self.fov_mm, self.matrix) / 1e3
        return np.ascontiguousarray((path[:, self.axes] * scale)[:, : self.columns], "f4") if self.columns else None


def grid_of(paths: list[np.ndarray], fov_mm: np.ndarray) -> SequenceGrid:
    """`paths` are (sample, 3) in 1/m, and `fov_mm` is the field of view that the sequence declares."""
    moves = np.max([np.ptp(path, axis=0) for path in paths], axis=0) * fov_mm / 1e3
    spans = np.ptp([path[0] for path in paths], axis=0) * fov_mm / 1e3
    # The phase axis of a slice is whichever is encoded, and of a volume the first.
    axes = sorted(range(3), key=lambda axis: (moves[axis] < STRAIGHT, max(moves[axis], spans[axis]) < STRAIGHT))
    turned = [path[:, axes] for path in paths]
    fov_mm = fov_mm[axes]
    moving = int((moves >= STRAIGHT).sum())
    grids = [_cells_of(np.array([path[0, axis] for path in turned]), fov_mm[axis]) for axis in (1, 2)]
    if moving == 1 and grids[0] and grids[1] and (readout := _even_readout(turned)):
        x, nx, width, is_reversed = readout
        y, ny, height = grids[0]
        z, nz, depth = grids[1]
        return SequenceGrid(tuple(axes), (nx, ny, nz), (width, height, depth), np.column_stack([x, y, z]), is_reversed)
    reach = np.max([abs(path).max(axis=0) for path in turned], axis=0) * fov_mm / 1e3
    nx, ny, nz = matrix_reached(reach)
    if min(nx, ny) < 2:
        raise InputError(
            "The sequence encodes only one direction, so its scan makes no image; check that it is the right one."
        )
    places = np.zeros((len(paths), 3), int)
    if moving < 3 and grids[1]:  # a slice, or a stack
        places[:, 2], nz, fov_mm[2] = grids[1]
    return SequenceGrid(tuple(axes), (nx, ny, nz), tuple(fov_mm), places, None, 2 if moving < 3 and grids[1] else 3)


def _cells_of(values: np.ndarray, fov_mm: float) -> tuple[np.ndarray, int, float] | None:
    """The cells of these values, the matrix, and the field of view: the declared one, if they keep to its grid."""
    span = np.ptp(values) * fov_mm / 1e3  # in cells of the declared grid
    if span < STRAIGHT:
        return np.zeros(len(values), int), 1, float(fov_mm)
    steps = steps_of(values, np.zeros(len(values)), round(MOST_OVERSAMPLING * span) + 1, 1e3 / fov_mm)
    if steps is None:
        return None
    step = np.ptp(values) / np.ptp(steps.cells)
    cells = steps.cells if steps.is_centred else steps.cells + round(values.min() / step)
    is_declared = abs(span - np.ptp(cells)) < 5 * ROUNDING
    return cells, 2 * int(max(-cells.min(), cells.max() + 1)), float(fov_mm if is_declared else 1e3 / step)


def _even_readout(paths: list[np.ndarray]) -> tuple[np.ndarray, int, float, np.ndarray] | None:
    """As `_cells_of`, and which lines run backwards. None unless all are sampled evenly, at one step."""
    steps = np.array([(path[-1, 0] - path[0, 0]) / max(len(path) - 1, 1) for path in paths])
    step = float(np.median(abs(steps)))
    for path, own in zip(paths, steps, strict=True):
        if abs(path[:, 0] - path[0, 0] - np.sign(own) * step * np.arange(len(path))).max() > STRAIGHT * step:
            return None
    low, high = np.array([(path[:, 0].min(), path[:, 0].max()) for path in paths]).T / step
    low, high = (np.floor(ends + 1 - HALF_CELL).astype(int) for ends in (low, high))
    return low, 2 * int(max(-low.min(), high.max() + 1)), 1e3 / step, steps < 0
