"""From Cartesian readouts to sparse k-space with its geometry."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gadgets.intake.arrival.gating import share_in_time
from gadgets.intake.arrival.selected import Assembled, Selected
from gadgets.intake.arrival.selection import check_one_measurement, drop_duplicates
from gadgets.intake.lines.placement import SamplePlaces, check_placeholder, place_lines, place_samples
from gadgets.intake.lines.stored import stored_steps
from gadgets.intake.protocol.claims import Claims
from gadgets.intake.protocol.space import Space, has_placeholder_limits, read_space
from gadgets.mrd.limits import check_matrix, check_memory, image_bytes
from recon.backends import backend_of, batches
from recon.encodings.kspace import KSpace, compact, narrow_readout, narrow_valid
from recon.encodings.region import WIDEST
from recon.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

IMAGE_BYTES_PER_VOXEL = 12.0  # a complex image and a map, which outlive the slabs


def assemble_lines(scan: Selected, short_means_narrow: bool = True) -> Assembled:
    """`place_samples` explains `short_means_narrow`."""
    claims, heads = scan.claims, scan.heads
    encoded = claims.encoded
    if encoding := int(heads["encoding_space_ref"][scan.peak.readout]):
        encoded = read_space(claims.header, "encoded", (None, None), encoded, encoding)
    elif has_placeholder_limits(claims.header):
        check_placeholder(heads, encoded, scan.peak, claims.settings.center_line)
    stored = stored_steps(scan, encoded)
    (y, ny), (z, nz) = (place_lines(scan, axis, encoded.matrix[3 - axis], stored.get(axis)) for axis in (1, 2))
    samples = place_samples(scan, encoded, short_means_narrow)
    check_matrix("encoded", grid := (samples.length, nz, ny))
    depth = (encoded if nz > 1 else claims.recon).fov_mm[1]
    if scan.must_differ:
        check_one_measurement(heads, depth)

    frames, gated = scan.frames, scan.frames.exact is not None
    shape = len(scan.encodes), len(frames.numbers), nz, ny
    needed = scan.lines.nbytes + IMAGE_BYTES_PER_VOXEL * np.prod(shape, dtype=float) * samples.length
    check_memory(needed + image_bytes(grid, claims.recon.matrix), claims.settings.memory_limit)
    place = np.ravel_multi_index((scan.encode, frames.of_readout, z, y), shape)
    keep = drop_duplicates(heads, place, check=scan.must_differ and not gated)
    index, row = _rows_by_arrival(np.arange(len(place)) if gated else place, keep)
    data, valid = _fill(scan, keep, row, samples)
    averages = float(np.median(np.bincount(row)))
    if gated:
        line_of_readout = np.ravel_multi_index((scan.encode, z, y), (shape[0], nz, ny))
        line, frame, weights = share_in_time(line_of_readout[keep], frames.of(keep))
        index = (line // (nz * ny) * shape[1] + frame) * nz * ny + line % (nz * ny)
        data, valid, averages = _combine(weights, data, valid)

    kspace = KSpace(data, np.stack(np.unravel_index(index, shape), axis=1), valid, (*shape[:2], *grid))
    kspace, fov_x = _remove_oversampling(kspace, samples.fov_mm, claims)
    kspace = _mirror(kspace) if claims.mirrored else kspace
    # More of the readout is kept, or blur would carry anatomy from one of its ends to the other.
    centre = kspace.crop((kspace.central_box(4 * WIDEST)[0], *kspace.central_box(2 * WIDEST)[1:]))
    dwell_us = scan.dwell_us * samples.length / kspace.grid[0] * (-1 if claims.mirrored else 1)
    space = Space(kspace.grid, (fov_x, depth, encoded.fov_mm[2]))
    return scan.assembled(kspace, space, averages=averages, centre=centre, dwell_us=dwell_us)


def _remove_oversampling(kspace: KSpace, fov_mm: float, claims: Claims) -> tuple[KSpace, float]:
    full = kspace.grid[0]
    length = int(np.ceil(full * claims.recon.fov_mm[0] / fov_mm - 0.01))
    if length >= full:
        return kspace, fov_mm
    if length < 1:
        raise InputError(
            f"The recon field of view along the readout, {claims.recon.fov_mm[0]:g} mm, is less than one voxel "
            f"of {fov_mm / full:g} mm; set recon_fov_mm or encoded_fov_mm."
        )
    planes, valid = np.arange(length) - length // 2 + full // 2, narrow_valid(kspace.valid, length)
    if claims.mirrored and length % 2 == 0:
        planes += 1  # so that the planes kept are the right ones once mirrored
    data = narrow_readout(kspace.data, planes, valid)
    if claims.mirrored and length % 2 == 0:
        data *= np.exp(-2j * np.pi * (np.arange(length) - length // 2) / length).astype("c8")
    narrow = replace(kspace, data=data, valid=compact(valid), shape=(*kspace.shape[:2], length, *kspace.grid[1:]))
    return narrow, fov_mm * length / full


def _rows_by_arrival(place: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and each kept readout's row. Arrival order lets k-space grow as the buffer shrinks."""
    index, first, row = np.unique(place[keep], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return index[order], np.argsort(order)[row]


def _fill(scan: Selected, keep: np.ndarray, row: np.ndarray, samples: SamplePlaces) -> tuple[np.ndarray, np.ndarray]:
    """The (line, coil, x) mean of the kept readouts in each `row`, and which of its samples were measured."""
    row_of_readout, position = np.full(scan.lines.count, -1), np.zeros(scan.lines.count, int)
    row_of_readout[scan.numbers[keep]], position[scan.numbers] = row, np.arange(len(scan.numbers))
    data = np.zeros((row.max() + 1, int(scan.heads["active_channels"][0]), samples.length), "c8")
    counts = np.zeros((len(data), samples.length), np.uint16)
    layouts = np.stack([samples.first, samples.last, samples.shift, scan.flipped], axis=1)
    for chunk, numbers in scan.lines.chunks(scan.release):
        members = np.flatnonzero(row_of_readout[numbers] >= 0)
        while len(members):
            layout = layouts[position[numbers[members]]]
            alike = np.flatnonzero((layout == layout[0]).all(axis=1))
            rows, once = np.unique(row_of_readout[numbers[members[alike]]], return_index=True)
            first, last, shift, flip = layout[0].tolist()
            data[rows, :, first + shift : last + shift] += (chunk[:, :, ::-1] if flip else chunk)[
                members[alike[once]], :, first:last
            ]
            counts[rows, first + shift : last + shift] += 1
            members = np.delete(members, alike[once])
    for repeated in np.flatnonzero(counts.max(axis=1) > 1):
        data[repeated] /= np.maximum(counts[repeated], 1)
    return data, compact(counts > 0)


def _combine(weights: "csr_matrix", data: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Weighted sums of lines, the samples that all their terms have, and how many averages a sum is worth."""
    sums = (weights @ data.reshape(len(data), -1).view("f4")).view("c8").reshape(-1, *data.shape[1:])
    if len(valid) > 1:
        valid = abs(weights) @ (~valid).astype("f4") == 0
        sums *= valid[:, None]
    return sums, compact(valid), 1 / float(weights.power(2).sum(axis=1).mean())


def _mirror(kspace: KSpace) -> KSpace:
    """k becomes -k, which mirrors the image about voxel N // 2 and keeps its phase."""
    x, z, y = ((2 * (n // 2) - np.arange(n)) % n for n in kspace.grid)
    for rows in batches(backend_of(kspace.data), len(kspace.data), kspace.data[0].size):
        kspace.data[rows] = kspace.data[rows][:, :, x]
    lines = np.column_stack([kspace.lines[:, :2], z[kspace.lines[:, 2]], y[kspace.lines[:, 3]]])
    return replace(kspace, lines=lines, valid=kspace.valid[:, x])
