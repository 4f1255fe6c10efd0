"""From Cartesian readouts to sparse k-space with its geometry."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gadgets.intake.arrival.gating import share_in_time
from gadgets.intake.arrival.selected import Assembled, Selected
from gadgets.intake.arrival.selection import check_one_measurement, drop_duplicates
from gadgets.intake.arrival.store import Chunk
from gadgets.intake.cartesian.oversampling import OversamplingRemoval, SampleRange, distinct_ranges, pieces
from gadgets.intake.cartesian.placement import SamplePlaces, check_placeholder, place_lines, place_samples
from gadgets.intake.cartesian.shifts import doubt_alternating_signs, shift_lines, wanted_shifts
from gadgets.intake.cartesian.stored import stored_steps
from gadgets.intake.protocol.space import Space, has_placeholder_limits, read_space
from gadgets.mrd.limits import check_matrix, check_memory, image_bytes
from recon.backends import backend_of, batches
from recon.backends.threads import parallel_map
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.encodings.cartesian.region import WIDEST
from recon.encodings.cartesian.samples import compact

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

IMAGE_BYTES_PER_VOXEL = 12.0  # a complex image and a map, which outlive the slabs


def assemble_cartesian(scan: Selected, short_lacks_oversampling: bool = True) -> Assembled:
    """`place_samples` explains `short_lacks_oversampling`."""
    protocol, heads = scan.protocol, scan.heads
    encoded = protocol.encoded
    if encoding := int(heads["encoding_space_ref"][scan.peak.readout]):
        encoded = read_space(protocol.header, "encoded", (None, None), encoded, encoding)
    elif has_placeholder_limits(protocol.header):
        check_placeholder(heads, encoded, scan.peak, protocol.settings.center_line)
    stored = stored_steps(scan, encoded)
    (y, ny), (z, nz) = (place_lines(scan, axis, encoded.matrix[3 - axis], stored.get(axis)) for axis in (1, 2))
    samples = place_samples(scan, encoded, short_lacks_oversampling)
    check_matrix("encoded", grid := (samples.length, nz, ny))
    depth = (encoded if nz > 1 else protocol.recon).fov_mm[1]
    if scan.must_differ:
        check_one_measurement(heads, depth)

    frames, gated = scan.frames, scan.frames.exact is not None
    shape = len(scan.encodes), len(frames.numbers), nz, ny
    needed = scan.lines.nbytes + IMAGE_BYTES_PER_VOXEL * np.prod(shape, dtype=float) * samples.length
    check_memory(needed + image_bytes(grid, protocol.recon.matrix), protocol.settings.memory_limit)
    place = np.ravel_multi_index((scan.encode, frames.of_readout, z, y), shape)
    keep = drop_duplicates(heads, place, check=scan.must_differ and not gated)
    index, row = _rows_by_arrival(np.arange(len(place)) if gated else place, keep)
    shifts = wanted_shifts(scan, (samples.fov_mm, depth, encoded.fov_mm[2]))
    removal = OversamplingRemoval.of(samples.length, samples.fov_mm, protocol)._replace(shift=float(shifts[0]))
    removal.check(samples.fov_mm, protocol)
    data, valid = _fill(scan, keep, row, samples, removal)
    averages = float(np.median(np.bincount(row)))
    if gated:
        line_of_readout = np.ravel_multi_index((scan.encode, z, y), (shape[0], nz, ny))
        line, frame, weights = share_in_time(line_of_readout[keep], frames.of(keep))
        index = (line // (nz * ny) * shape[1] + frame) * nz * ny + line % (nz * ny)
        data, valid, averages = _combine(weights, data, valid)

    kspace = CartesianKSpace(
        data, np.stack(np.unravel_index(index, shape), axis=1), valid, (*shape[:2], removal.length, nz, ny)
    )
    shift_lines(kspace, shifts)
    kspace = _mirror(kspace) if protocol.mirrored else kspace
    # More of the readout is kept, or blur would carry anatomy from one of its ends to the other.
    centre = kspace.crop((kspace.central_box(4 * WIDEST)[0], *kspace.central_box(2 * WIDEST)[1:]))
    if not (scan.is_reference or protocol.settings.alternating_signs):
        doubt_alternating_signs(centre, removal.length < removal.full)
    dwell_us = scan.dwell_us * samples.length / kspace.grid[0] * (-1 if protocol.mirrored else 1)
    space = Space(kspace.grid, (samples.fov_mm * removal.length / samples.length, depth, encoded.fov_mm[2]))
    return scan.assembled(kspace, space, averages=averages, centre=centre, dwell_us=dwell_us)


def _rows_by_arrival(place: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and each kept readout's row. Arrival order lets k-space grow as the buffer shrinks."""
    index, first, row = np.unique(place[keep], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return index[order], np.argsort(order)[row]


def _fill(
    scan: Selected, keep: np.ndarray, row: np.ndarray, samples: SamplePlaces, removal: OversamplingRemoval
) -> tuple[np.ndarray, np.ndarray]:
    """The cropped (line, coil, x) mean of the kept readouts in each `row`, and which of its samples were measured."""
    placed = np.stack([samples.first, samples.last, samples.shift, scan.flipped], axis=1)[keep]
    ranges, kinds = distinct_ranges(placed)
    row_of, kind_of = np.full((2, scan.lines.count), -1)
    row_of[scan.numbers[keep]], kind_of[scan.numbers[keep]] = row, kinds
    totals, spans = np.bincount(row).astype("f4"), placed[:, :2] + placed[:, 2:3]
    if (spans == spans[0]).all():
        counts, is_mixed = _sample_counts(np.zeros(1, int), spans[:1], samples.length), np.zeros(len(totals), bool)
    else:
        counts = _sample_counts(row, spans, samples.length)
        is_mixed = np.count_nonzero((counts > 0) & (counts < totals[:, None]), axis=1) > 0
    valid = compact(removal.valid(counts > 0))
    data = np.zeros((len(totals), int(scan.heads["active_channels"][0]), removal.length), "c8")

    def add(chunk: Chunk, sample_range: SampleRange, rows_of_chunk: np.ndarray, members: np.ndarray) -> None:
        rows = rows_of_chunk[members]
        is_averaged = totals[rows].max() > 1
        if is_mixed[rows].any():  # each sample is the mean of those readouts that have it
            lines = removal.lines(chunk.block[members], sample_range, 1 / np.maximum(counts[rows], 1).astype("f4"))
        else:
            lines = removal.lines_of(chunk, members, sample_range)
            lines = lines / totals[rows, None, None] if is_averaged else lines
        if not (kept := valid[rows] if len(valid) > 1 else valid).all():
            lines = lines * kept[:, None]
        data[rows] = data[rows] + lines if is_averaged else lines

    for chunk in scan.lines.chunks(scan.release):
        rows, kind = row_of[chunk.numbers], kind_of[chunk.numbers]
        while len(left := np.flatnonzero(kind >= 0)):
            alike = left[kind[left] == kind[left[0]]]
            apart = np.sort(alike[np.unique(rows[alike], return_index=True)[1]])  # no two threads add to one row
            parallel_map(partial(add, chunk, ranges[kind[left[0]]], rows), pieces(apart, chunk))
            kind[apart] = -1
        chunk.cropped.clear()
    return data, valid


def _sample_counts(row: np.ndarray, spans: np.ndarray, length: int) -> np.ndarray:
    """(row, sample): how many readouts have it, if each has the samples from one end of its span to the other."""
    steps = np.zeros((row.max() + 1, length + 1), np.int32)
    np.add.at(steps, (row, spans[:, 0]), 1)
    np.add.at(steps, (row, spans[:, 1]), -1)
    return np.cumsum(steps, axis=1, out=steps)[:, :-1]


def _combine(weights: "csr_matrix", data: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Weighted sums of lines, the samples that all their terms have, and how many averages a sum is worth."""
    sums = (weights @ data.reshape(len(data), -1).view("f4")).view("c8").reshape(-1, *data.shape[1:])
    if len(valid) > 1:
        valid = abs(weights) @ (~valid).astype("f4") == 0
        sums *= valid[:, None]
    return sums, compact(valid), 1 / float(weights.power(2).sum(axis=1).mean())


def _mirror(kspace: CartesianKSpace) -> CartesianKSpace:
    """k becomes -k, which mirrors the image about voxel N // 2 and keeps its phase."""
    x, z, y = ((2 * (n // 2) - np.arange(n)) % n for n in kspace.grid)

    def flip(rows: slice) -> None:
        kspace.data[rows] = np.take(kspace.data[rows], x, axis=2)

    parallel_map(flip, batches(backend_of(kspace.data), len(kspace.data), kspace.data[0].size))
    lines = np.column_stack([kspace.lines[:, :2], z[kspace.lines[:, 2]], y[kspace.lines[:, 3]]])
    return replace(kspace, lines=lines, valid=kspace.valid[:, x])
