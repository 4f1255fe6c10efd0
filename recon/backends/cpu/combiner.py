"""From samples to images: they are spread over a block of k-space, which takes the second half of a data step."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from recon.backends.cpu.lanes import LANES, Lanes, conjugate, load, read, splat, store, swap
from recon.backends.cpu.math import Flat, at, bare_inline, bare_kernel
from recon.backends.cpu.normal import THREADED_VOXELS, DataStep, Share, Tables, normal_step
from recon.backends.interface import Taps
from recon.backends.threads import CORES, parallel_map


class Combiner(DataStep):
    holds_samples = True

    def __init__(self, maps: np.ndarray, cells: tuple[int, ...]) -> None:
        super().__init__(maps, np.ones((1, 1, *cells), bool), tuple(axis for axis in range(3) if cells[axis] > 1))
        self.cells = cells
        self.image_shape = len(maps), *maps.shape[2:]

    def combine(self, samples: np.ndarray, taps: Sequence[Taps], counts: np.ndarray) -> np.ndarray:
        images = np.zeros((len(counts), *self.image_shape), "c8")
        samples = np.ascontiguousarray(samples)
        ends = np.cumsum([0, *counts])
        axes = tuple(zip(*zip(*taps, strict=True), self.cells, self.block.pitches, strict=True))
        pieces = min(len(samples), 4 * CORES, images[0].size // THREADED_VOXELS + 1)
        spans = list(pairwise(len(samples) * piece // pieces for piece in range(pieces + 1)))

        def fill(item: tuple[int, tuple[int, int]]) -> None:
            image, planes = item
            work = self._borrow(1)
            flat = images[image].ravel().view("f4")
            own = ends[image], ends[image + 1]
            _combine_planes(planes, own, samples.view("f4"), axes, work, self.scratch_rows, flat, self.tables)
            self._spare[1].append(work)

        parallel_map(fill, [(image, span) for image in range(len(counts)) for span in spans])
        return images


Axis = tuple[np.ndarray, np.ndarray, int, int]  # the fields of `Taps`, its cells, and the rows from one to the next


@bare_inline
def _times_conjugate(value: Lanes, weight: np.complex64) -> Lanes:
    return value * splat(weight.real) + conjugate(swap(value)) * splat(weight.imag)


@bare_inline
def _next_cell(cell: int, cells: int) -> int:
    return cell + 1 if cell + 1 < cells else 0


@bare_inline
def _spread(value: Lanes, sample: int, axes: tuple[Axis, ...], work: np.ndarray, block_at: int) -> None:
    """Subtract the conjugate of a sample times its weights, since the data step conjugates and subtracts."""
    x_first, x_weights, x_cells, x_pitch = axes[0]
    z_first, z_weights, z_cells, z_pitch = axes[1]
    y_first, y_weights, y_cells, y_pitch = axes[2]
    own = at(sample)
    x = np.int64(x_first[own])
    for a in range(x_weights.shape[1]):
        z = np.int64(z_first[own])
        for b in range(z_weights.shape[1]):
            along = _times_conjugate(conjugate(value), x_weights[own, at(a)] * z_weights[own, at(b)])
            y = np.int64(y_first[own])
            for c in range(y_weights.shape[1]):
                row = block_at + x * x_pitch + z * z_pitch + y * y_pitch
                store(work, row, load(work, row) - _times_conjugate(along, y_weights[own, at(c)]))
                y = _next_cell(y, y_cells)
            z = _next_cell(z, z_cells)
        x = _next_cell(x, x_cells)


@bare_kernel
def _combine_planes(
    planes: tuple[int, int],
    own: tuple[int, int],
    samples: np.ndarray,
    axes: tuple[Axis, ...],
    work: np.ndarray,
    block_at: int,
    image: Flat,
    tables: Tables,
) -> None:
    """Some planes of one image, from its `own` range of the (plane, sample, coil's part) values."""
    _, count, parts = samples.shape
    groups = tables.sizes[1]
    group_rows = tables.sizes[5]
    passes = len(tables.passes)
    one: Any = np.int64(1)  # literals would have `normal_step` compiled once more
    for plane in range(planes[0], planes[1]):
        for row in range(groups * group_rows):
            store(work, block_at + row, splat(0.0))
        for group in range(groups):
            skipped = 2 * LANES * group
            for sample in range(own[0], own[1]):
                value = read(samples, (plane * count + sample) * parts + skipped, parts - skipped)
                _spread(value, sample, axes, work, block_at + group * group_rows)
        share = Share(plane, plane + 1, passes - 1, 2 * passes - 1, one - 1, one, passes > 0)
        normal_step(share, work, block_at, image, image, tables)
