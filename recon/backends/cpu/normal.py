"""The gradient step on the data term, fused: coil maps, padding, FFTs and kernel, a line of eight coils at a time.

docs/data-step.md draws it.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recon.backends.cpu.fft import plan, transform
from recon.backends.cpu.lanes import LANES, conjugate, load, read, splat, store, swap, times, totals, write
from recon.backends.cpu.math import Flat, at, bare_inline, bare_kernel, f32
from recon.backends.threads import CORES, idle_cores, parallel_map

THREADED_VOXELS = 20_000  # below this, waking a thread costs more than it saves
PIECE_VOXELS = 30_000  # under a millisecond, so that no thread waits long for the last


# Where a block or a line starts: in an image, among the rows of a block's coil images, and in a kernel.
START = np.dtype([("voxel", "i8"), ("row", "i8"), ("kernel", "i8")])
PASS = np.dtype(
    [
        ("length", "i8"),  # of its axis in the image
        ("padded", "i8"),  # and of its FFT
        ("stride", "i8"),  # how a step along that axis moves through an image,
        ("pitch", "i8"),  # through the rows of a block,
        ("kernel_stride", "i8"),  # and through a kernel
        ("first_line", "i8"),  # among `Tables.lines`
        ("lines", "i8"),
        ("first_root", "i8"),  # among `Tables.roots`
        ("last_root", "i8"),
    ]
)


class Tables(NamedTuple):
    """What `normal_step` needs that never changes."""

    maps: np.ndarray  # rows of coils, by set, group of coils and voxel
    kernels: np.ndarray  # (image, value)
    blocks: np.ndarray  # of START
    passes: np.ndarray  # of PASS, the outermost first
    lines: np.ndarray  # of START, within a block
    radices: np.ndarray  # (pass, number), as `fft.plan` gives them
    roots: np.ndarray
    sizes: np.ndarray  # sets, groups of coils, frames, voxels, the longest FFT, and the rows of one group's block


class Share(NamedTuple):
    """One call's work: some passes, over one part of their lines, for the items (block, image) first..last."""

    first: int
    last: int
    first_step: int
    last_step: int
    part: int
    parts: int
    holds_samples: bool = False  # the block holds k-space, conjugated, so only the way back is left


class _BlockGeometry(NamedTuple):
    """How a step along each axis moves through an image, a kernel, and the rows of the block's coil images."""

    grid: list[int]
    padded: list[int]
    strides: list[int]
    kernel_strides: list[int]
    pitches: list[int]
    rows: int

    @classmethod
    def of(
        cls, grid: list[int], kernel_shape: tuple[int, ...], order: list[int], holds_samples: bool
    ) -> "_BlockGeometry":
        padded = [max(pair) for pair in zip(grid, kernel_shape, strict=True)]
        pitches = [0, 0, 0]
        rows = 1
        for axis in sorted(order, reverse=True):  # odd pitches keep a line's rows in different cache sets
            pitches[axis] = rows
            rows = rows * (grid if axis == order[-1] and not holds_samples else padded)[axis] | 1
        kernel_strides = [0, 0, 0]
        size = 1
        for axis in reversed(_kernel_axes(order)):
            kernel_strides[axis] = size * (kernel_shape[axis] > 1)
            size = size * kernel_shape[axis]
        return cls(grid, padded, [grid[1] * grid[2], grid[2], 1], kernel_strides, pitches, rows)

    def starts(self, extents: list[int], axes: list[int]) -> np.ndarray:
        """The START of every combination of places along these axes."""
        places = np.indices([extents[axis] if axis in axes else 1 for axis in range(3)]).reshape(3, -1).T
        return (
            (places @ np.transpose([self.strides, self.pitches, self.kernel_strides]))
            .astype("i8", "C")
            .view(START)
            .ravel()
        )


def _kernel_axes(order: list[int]) -> list[int]:
    """Kernels are stored with the innermost pass's axis last, which is how that pass reads them."""
    return sorted(range(3), key=lambda axis: (axis in order, axis == order[-1]))


class DataStep:
    """images += adjoint - A^H A images

    A block is what the transformed axes span: a line, a plane or the volume. Each block of each image takes
    one pass per axis on its way in and out; the innermost pass transforms, multiplies and transforms back.
    Each pass pads its own axis, so lines that hold nothing but padding are never transformed.
    """

    holds_samples = False

    def __init__(self, maps: np.ndarray, kernel: np.ndarray, axes: tuple[int, ...]) -> None:
        sets, coils, *grid = maps.shape
        groups = -(-coils // LANES)
        order = _pass_order(kernel, axes)
        outer = [axis for axis in range(3) if axis not in axes]
        block = _BlockGeometry.of(grid, kernel.shape[2:], order, self.holds_samples)
        longest = max(block.padded[axis] for axis in axes)
        gain = f32(1 / math.prod(block.padded[a] for a in axes))
        kernels = np.multiply(kernel.transpose(0, 1, *(axis + 2 for axis in _kernel_axes(order))), gain, order="C")
        self.tables = Tables(
            _coils_in_lanes(maps),
            kernels.astype("f4", copy=False).reshape(-1, kernel[0, 0].size),
            block.starts(grid, outer),
            *_pass_tables(block, order),
            np.array([sets, groups, kernel.shape[1], math.prod(grid), longest, block.rows]),
        )
        # Three lines for the FFT, one in hand and a sum for each set, with room for the last vector to overrun.
        self.scratch_rows = (4 + sets) * longest + 1 + LANES
        self.block_rows = groups * block.rows
        self.block = block
        self.items = len(self.tables.blocks) * len(self.tables.kernels)
        self.passes = 2 * len(order) - 1
        self._spare: dict[int, list[np.ndarray]] = {}

    def __call__(self, images: np.ndarray, adjoint: np.ndarray) -> None:
        threads = idle_cores() + 1 if images.size >= THREADED_VOXELS else 1
        arrays = images.ravel().view("f4"), adjoint.ravel().view("f4"), self.tables
        shared = 0 if self.passes == 1 else self.items % threads  # too few to go round: their lines are shared
        whole = self.items - shared
        scratch = self.scratch_rows
        block = self.block_rows

        def run_items(span: tuple[int, int]) -> None:
            work = self._borrow(1)
            normal_step(Share(*span, 0, self.passes, 0, 1), work, scratch, *arrays)
            self._spare[1].append(work)

        pieces = min(
            whole, max(8 * CORES, images.size // PIECE_VOXELS) if CORES > 1 and images.size >= THREADED_VOXELS else 1
        )
        parallel_map(run_items, list(pairwise(whole * i // pieces for i in range(pieces + 1))) if whole else [])
        if shared:
            work = self._borrow(threads)
            for item, step in np.ndindex(shared, self.passes):

                def run_lines(part: int, item: int = whole + item, step: int = step) -> None:
                    own = work[part * scratch :]
                    normal_step(Share(item, item + 1, step, step + 1, part, threads), own, len(own) - block, *arrays)

                parallel_map(run_lines, range(threads))
            self._spare[threads].append(work)

    def _borrow(self, threads: int) -> np.ndarray:
        """Scratch for so many threads, then one block."""
        try:
            return self._spare.setdefault(threads, []).pop()
        except IndexError:
            return _aligned_rows(threads * self.scratch_rows + self.block_rows)


def _coils_in_lanes(maps: np.ndarray) -> np.ndarray:
    """(set, coil, ...) maps as rows of LANES coils, ordered by set, group of coils and voxel."""
    sets, coils = maps.shape[:2]
    flat = np.ascontiguousarray(maps).reshape(sets, coils, -1)
    groups = -(-coils // LANES)
    rows = _aligned_rows(sets * groups * flat.shape[2])

    def fill(start: int) -> None:
        span = slice(start, start + THREADED_VOXELS)
        for group, lanes in enumerate(rows.reshape(sets, groups, -1, LANES).swapaxes(0, 1)):
            part = flat[:, group * LANES : (group + 1) * LANES, span]
            lanes[:, span, : part.shape[1]] = part.swapaxes(1, 2)

    parallel_map(fill, range(0, flat.shape[2], THREADED_VOXELS))
    return rows


def _pass_order(kernel: np.ndarray, axes: tuple[int, ...]) -> list[int]:
    """Innermost, and so last, goes the axis with most empty lines, which need no FFT."""
    innermost = min(axes, key=lambda axis: kernel.any(axis=axis + 2).mean())
    return [*(axis for axis in reversed(axes) if axis != innermost), innermost]


def _pass_tables(block: _BlockGeometry, order: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `passes`, `lines`, `radices` and `roots` of `Tables`."""
    passes = []
    lines: list[np.ndarray] = []
    radices, roots = zip(*(plan(block.padded[axis]) for axis in order), strict=True)
    root_ends = np.cumsum([0, *map(len, roots)])
    extents = list(block.grid)
    for number, axis in enumerate(order):
        starts = block.starts(extents, [other for other in order if other != axis])
        extents[axis] = block.padded[axis]  # later passes also run over this one's padding
        steps = block.strides[axis], block.pitches[axis], block.kernel_strides[axis]
        own_lines = sum(map(len, lines)), len(starts)
        passes.append((block.grid[axis], block.padded[axis], *steps, *own_lines, *root_ends[number : number + 2]))
        lines.append(starts)
    return np.array(passes, PASS), np.concatenate(lines), np.array(radices), np.concatenate(roots)


def _aligned_rows(count: int) -> np.ndarray:
    """Zeros, with each row on a cache line of its own."""
    memory = np.zeros((count + 1) * LANES, "c8")
    return memory[-memory.ctypes.data % 64 // 8 :][: count * LANES].reshape(count, LANES)


@bare_inline
def _finish_line(images: Flat, adjoint: Flat, start: int, stride: int, length: int, work: np.ndarray, row: int) -> None:
    """Sum the rows over their coils, and add adjoint - conj(sum) to a line of the images."""
    for i in range(0, length, LANES):
        sums = conjugate(totals(work, row + i))
        if stride == 1:
            j = 2 * (start + i)
            count = 2 * (length - i)
            write(images, j, count, read(images, j, count) + (read(adjoint, j, count) - sums))
            continue
        store(work, 0, sums)
        for lane in range(min(LANES, length - i)):
            k = at(2 * (start + (i + lane) * stride))
            images[k] += adjoint[k] - work[0, lane].real
            images[k + at(1)] += adjoint[k + at(1)] - work[0, lane].imag


@bare_inline
def _copy_rows(work: np.ndarray, source: int, hop: int, target: int, step: int, count: int) -> None:
    for i in range(count):
        store(work, target + i * step, load(work, source + i * hop))


@bare_inline
def _zero_rows(work: np.ndarray, target: int, step: int, count: int) -> None:
    for i in range(count):
        store(work, target + i * step, splat(0.0))


@bare_inline
def _is_sampled(kernel: Flat, start: int, stride: int, count: int) -> bool:
    for i in range(count):  # noqa: SIM110 (Numba has no generators here)
        if kernel[at(start + i * stride)] != 0:
            return True
    return False


@bare_kernel
def normal_step(share: Share, work: np.ndarray, block_at: int, images: Flat, adjoint: Flat, tables: Tables) -> None:
    """The way back transforms the conjugate forwards, so one direction of FFT serves both.

    Names that end in `_at` are rows of `work`, or else places in the flat array that they name.
    """
    sets, groups, frames, voxels, longest, group_rows = tables.sizes
    line_at = 3 * longest + 1  # the line in hand; the FFT has the rows before it
    sums_at = 4 * longest + 1  # for each set, the line's sum over the groups of coils
    innermost = len(tables.passes) - 1
    one = np.int64(1)  # a literal would have `transform` compiled once more
    for item in range(share.first, share.last):
        block = tables.blocks[item // len(tables.kernels)]
        image = item % len(tables.kernels)
        kernel = tables.kernels[image]
        image_at = (image // frames * sets * frames + image % frames) * voxels
        for step in range(share.first_step, share.last_step):
            number = innermost - abs(innermost - step)  # inwards, and out again
            axis = tables.passes[number]
            length = axis["length"]
            padded = axis["padded"]
            stride = axis["stride"]
            pitch = axis["pitch"]
            roots = tables.roots[axis["first_root"] : axis["last_root"]]
            enters = step == 0 and not share.holds_samples
            leaves = step == 2 * innermost
            pads = padded > length and step <= innermost and not share.holds_samples
            crops = padded > length and step >= innermost
            for line in range(
                axis["lines"] * share.part // share.parts, axis["lines"] * (share.part + 1) // share.parts
            ):
                start = tables.lines[axis["first_line"] + line]
                voxel = block["voxel"] + start["voxel"]
                kernel_at = block["kernel"] + start["kernel"]
                is_needed = step != innermost or leaves or _is_sampled(kernel, kernel_at, axis["kernel_stride"], padded)
                for group in range(groups):
                    stored_at = block_at + group * group_rows + start["row"]
                    if not is_needed:
                        _zero_rows(work, stored_at, pitch, length)
                        continue

                    # Take the line in hand: the image times the coil maps, or what the last pass stored.
                    for s in range(sets if enters else 0):
                        for i in range(length):
                            j = at(2 * (image_at + s * frames * voxels + voxel + i * stride))
                            coils = load(tables.maps, (s * groups + group) * voxels + voxel + i * stride)
                            value = coils * splat(images[j]) - swap(coils) * conjugate(splat(images[j + at(1)]))
                            store(work, line_at + i, value + load(work, line_at + i) if s else value)
                    _copy_rows(work, stored_at, pitch, line_at, one, length if pads and not enters else 0)
                    _zero_rows(work, line_at + length, one, padded - length if pads else 0)
                    source, hop = (line_at, one) if enters or pads else (stored_at, pitch)

                    # Transform it. The innermost pass also weights k-space, and turns back.
                    if step == innermost and not share.holds_samples:
                        transform(work, source, hop, line_at, one, tables.radices[number], roots)
                        source = line_at
                        hop = one
                        for i in range(padded):
                            weight = splat(kernel[at(kernel_at + i * axis["kernel_stride"])])
                            store(work, line_at + i, conjugate(load(work, line_at + i)) * weight)
                    target, by = (line_at, one) if leaves or crops else (stored_at, pitch)
                    transform(work, source, hop, target, by, tables.radices[number], roots)

                    # Put it away: into the block for the next pass, or times the coil maps into the sums.
                    _copy_rows(work, line_at, one, stored_at, pitch, length if crops and not leaves else 0)
                    for s in range(sets if leaves else 0):
                        for i in range(length):
                            coils = load(tables.maps, (s * groups + group) * voxels + voxel + i * stride)
                            value = times(load(work, line_at + i), coils)
                            row = sums_at + s * longest + i
                            store(work, row, value + load(work, row) if group else value)
                for s in range(sets if leaves else 0):
                    first = image_at + s * frames * voxels + voxel
                    _finish_line(images, adjoint, first, stride, length, work, sums_at + s * longest)
