"""From Cartesian readouts to sparse k-space with its geometry."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from gadgets.intake.arrival.gating import share_in_time
from gadgets.intake.arrival.selected import Assembled, Selected
from gadgets.intake.arrival.selection import check_one_measurement, drop_duplicates
from gadgets.intake.cartesian.averaging import LEFT_OUT, MeanLines
from gadgets.intake.cartesian.oversampling import OversamplingRemoval
from gadgets.intake.cartesian.placement import SamplePlaces, check_placeholder, place_lines, place_samples
from gadgets.intake.cartesian.rivals import try_alternating_signs, try_mirrored_echoes
from gadgets.intake.cartesian.shifts import shift_lines, wanted_shifts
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

WORTH_CROPPING = 1 / 3  # of the matrix. A larger centre holds most of the samples, which a copy would double
IMAGE_BYTES_PER_VOXEL = 12.0  # a complex image and a map, which outlive the slabs


def assemble_cartesian(scan: Selected, short_lacks_oversampling: bool = True) -> Assembled:
    """`place_samples` explains `short_lacks_oversampling`."""
    protocol = scan.protocol
    try_mirrored_echoes(scan)
    encoded = _encoded_space(scan)
    stored = stored_steps(scan, encoded)
    y, ny = place_lines(scan, 1, encoded.matrix[2], stored.get(1))
    z, nz = place_lines(scan, 2, encoded.matrix[1], stored.get(2))
    samples = place_samples(scan, encoded, short_lacks_oversampling)
    check_matrix("encoded", grid := (samples.length, nz, ny))
    depth_mm = (encoded if nz > 1 else protocol.recon).fov_mm[1]
    if scan.must_differ:
        check_one_measurement(scan.heads, depth_mm)

    shape = len(scan.encodes), len(scan.frames.numbers), nz, ny
    needed = scan.lines.nbytes + IMAGE_BYTES_PER_VOXEL * np.prod(shape, dtype=float) * samples.length
    check_memory(needed + image_bytes(grid, protocol.recon.matrix), protocol.settings.memory_limit)
    try_alternating_signs(scan, z, y, grid, samples)
    shifts = wanted_shifts(scan, (samples.fov_mm, depth_mm, encoded.fov_mm[2]))
    removal = OversamplingRemoval.of(samples.length, samples.fov_mm, protocol)._replace(shift=float(shifts[0]))
    removal.check(samples.fov_mm, protocol)
    kspace, averages = _kspace(scan, z, y, shape, samples, removal)
    shift_lines(kspace, shifts)
    kspace = _mirror(kspace) if protocol.mirrored else kspace

    # More of the readout is kept, or blur would carry anatomy from one of its ends to the other.
    box = kspace.central_box(4 * WIDEST)[0], *kspace.central_box(2 * WIDEST)[1:]
    share = np.prod([span.stop - span.start for span in box]) / np.prod(kspace.grid)
    centre = kspace if share > WORTH_CROPPING else kspace.crop(box)
    if protocol.is_sketch:
        kspace, centre = (_in_all_coils(one, scan.coils) for one in (kspace, centre))
    dwell_us = scan.dwell_us * samples.length / kspace.grid[0] * (-1 if protocol.mirrored else 1)
    space = Space(kspace.grid, (samples.fov_mm * removal.length / samples.length, depth_mm, encoded.fov_mm[2]))
    return scan.assembled(kspace, space, averages=averages, centre=centre, dwell_us=dwell_us)


def _in_all_coils(kspace: CartesianKSpace, coils: int) -> CartesianKSpace:
    """Its one channel, repeated without a copy."""
    return replace(kspace, data=np.broadcast_to(kspace.data, (len(kspace.data), coils, kspace.grid[0])))


def _encoded_space(scan: Selected) -> Space:
    """A reference scan may have one of its own."""
    protocol = scan.protocol
    if encoding := int(scan.heads["encoding_space_ref"][scan.peak.readout]):
        return read_space(protocol.header, "encoded", (None, None), protocol.encoded, encoding)
    if has_placeholder_limits(protocol.header):
        check_placeholder(scan.heads, protocol.encoded, scan.peak, protocol.settings.center_line)
    return protocol.encoded


def _kspace(
    scan: Selected,
    z: np.ndarray,
    y: np.ndarray,
    shape: tuple[int, int, int, int],
    samples: SamplePlaces,
    removal: OversamplingRemoval,
) -> tuple[CartesianKSpace, float]:
    """From readouts at these places in (encode, frame, z, y). With it comes how many averages a line is worth."""
    encodes, frames, nz, ny = shape
    is_gated = scan.frames.exact is not None
    place = np.ravel_multi_index((scan.encode, scan.frames.of_readout, z, y), shape)
    is_used = drop_duplicates(scan.heads, place, check=scan.must_differ and not is_gated)
    # Gated readouts stay apart until they are interpolated in time.
    places, line_of = _lines_by_arrival(np.arange(len(place)) if is_gated else place, is_used)
    mean = MeanLines(scan, line_of, samples, removal)
    if not is_gated:
        lines = np.column_stack(np.unravel_index(places, shape))
        averages = float(np.median(np.bincount(line_of[is_used])))
        return CartesianKSpace(mean.data, lines, mean.valid, (encodes, frames, removal.length, nz, ny)), averages
    timeless = np.ravel_multi_index((scan.encode, z, y), (encodes, nz, ny))
    timeless, frame, weights = share_in_time(timeless[is_used], scan.frames.of(is_used))
    lines = np.insert(np.column_stack(np.unravel_index(timeless, (encodes, nz, ny))), 1, frame, axis=1)
    data, valid, averages = _combine(weights, mean.data, mean.valid)
    return CartesianKSpace(data, lines, valid, (encodes, frames, removal.length, nz, ny)), averages


def _lines_by_arrival(place: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and each readout's line among them. In this order, k-space grows as the buffer shrinks."""
    places, first, number = np.unique(place[is_used], return_index=True, return_inverse=True)
    order = np.argsort(first)
    line_of = np.full(len(place), LEFT_OUT)
    line_of[is_used] = np.argsort(order)[number]
    return places[order], line_of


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
