"""From buffered readouts to sparse k-space with its geometry."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gadgets.intake.arrival.buffer import Lines
from gadgets.intake.arrival.gating import Frames, frames_by_counter, frames_by_time, gated_frames, share_in_time
from gadgets.intake.arrival.selection import check_one_measurement, scan_readouts
from gadgets.intake.arrival.signal import Peak, Signal
from gadgets.intake.lines.placement import Samples, check_placeholder, place_lines, place_samples, reversed_lines
from gadgets.intake.protocol.space import Pose, Space, has_placeholder_limits, read_space, read_spaces
from gadgets.intake.protocol.unsupported import check_header
from gadgets.intake.protocol.vendors import vendor_of
from gadgets.intake.settings import IntakeSettings
from gadgets.intake.shots.grid import fat_blur, gather, plausible_space, read_paths, with_room
from gadgets.mrd.header import Header, for_label
from gadgets.mrd.limits import check_matrix, check_memory, image_bytes
from gadgets.mrd.readouts import calibration_only
from recon.encodings.kspace import KSpace, compact, narrow_readout, narrow_valid
from recon.encodings.shots import Shots
from recon.encodings.toeplitz import whole_solve_bytes
from recon.errors import InputError, doubt, warn

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


@dataclass(frozen=True)
class Assembled:
    kspace: KSpace | Shots
    space: Space  # of the image that the k-space encodes
    pose: Pose
    head: np.void  # of a central readout
    encodes: list[tuple[int, int]]  # the set and contrast counters of each
    reversed_encodes: list[bool]
    frames: list[int]
    trigger_ms: list[float]
    averages: float
    fat_turns: float = 0.0  # that fat gains on water along a spoke or spiral


class _Selected(NamedTuple):
    """The readouts that make the scan."""

    numbers: np.ndarray  # in the buffer
    heads: np.ndarray
    flipped: np.ndarray
    peak: Peak
    flipped_peak: Peak | None


class Assembler:
    def __init__(self, header: Header, settings: IntakeSettings, memory_limit: float) -> None:
        self.header, self.settings, self.memory_limit = header, settings, memory_limit
        check_header(header)
        self.encoded, self.recon = read_spaces(header, settings)
        self.is_radial_or_spiral = header.trajectory != "cartesian"
        if self.is_radial_or_spiral and not settings.encoded_matrix:
            self.encoded = plausible_space(self.encoded, self.recon)
        self.vendor = vendor_of(header)
        self.mirrored = self.vendor.mirrored if settings.mirror is None else settings.mirror

    def assemble(
        self, lines: Lines, release: bool = False, is_reference: bool = False, short_means_narrow: bool = True
    ) -> Assembled:
        """With `release`, the readouts are freed as k-space fills. `place_samples` explains `short_means_narrow`."""
        scan = self._select(lines, is_reference)
        if self.is_radial_or_spiral:
            return self._assemble_shots(lines, release, scan)
        heads = scan.heads
        encoded, z, y, samples = self._place(scan, short_means_narrow)
        _, nz, ny = encoded.matrix
        depth = encoded.fov_mm[1] if nz > 1 else self.recon.fov_mm[1]
        if not (is_reference or self.settings.average_duplicates):
            check_one_measurement(heads, depth)
        pairs, encode = _encodes(heads)
        frames = self._frames(heads, is_reference)
        gated = frames.exact is not None
        shape = len(pairs), len(frames.numbers), nz, ny
        needed = lines.nbytes + 12.0 * np.prod(shape, dtype=float) * samples.length
        check_memory(needed + image_bytes(encoded.matrix, self.recon.matrix), self.memory_limit)

        place = np.ravel_multi_index((encode, frames.of_readout, z, y), shape)
        keep = _drop_duplicates(heads, place, check=not (gated or self.settings.average_duplicates or is_reference))
        index, row = _rows_by_arrival(np.arange(len(place)) if gated else place, keep)
        data, valid = _fill(lines, release, scan, keep, row, samples)
        averages = float(np.median(np.bincount(row)))
        if gated:
            line_of_readout = np.ravel_multi_index((encode, z, y), (len(pairs), nz, ny))
            line, frame, weights = share_in_time(line_of_readout[keep], frames.of(keep))
            index = (line // (nz * ny) * shape[1] + frame) * nz * ny + line % (nz * ny)
            data, valid, averages = _combine(weights, data, valid)
        rows = np.stack(np.unravel_index(index, shape), axis=1)
        kspace = KSpace(data, rows, valid, (*shape[:2], samples.length, nz, ny))
        kspace, fov_x = self._remove_oversampling(kspace, samples.fov_mm)

        space = Space(kspace.grid, (fov_x, depth, encoded.fov_mm[2]))
        return _assembled(_mirror(kspace) if self.mirrored else kspace, space, scan, frames, averages)

    def _assemble_shots(self, lines: Lines, release: bool, scan: _Selected) -> Assembled:
        """Repeated shots stay apart, since the density weights average them."""
        heads, settings, encoded, recon = scan.heads, self.settings, self.encoded, self.recon
        paths = read_paths(lines, scan.numbers, heads, scan.flipped, self.header, (encoded, recon), settings)
        space, z = self._place_shots(scan, is_stack=paths.points.shape[2] == 2)
        if not settings.average_duplicates:
            check_one_measurement(heads, space.fov_mm[1])
        (pairs, encode), frames = _encodes(heads), self._frames(heads, is_reference=False)
        places = np.column_stack([encode, frames.of_readout, z, paths.of_readout])
        if frames.exact is None and not settings.average_duplicates:
            counted = np.column_stack([places, heads["idx"]["kspace_encode_step_1"]])
            _drop_duplicates(heads, np.unique(counted, axis=0, return_inverse=True)[1].ravel(), check=True)

        points = paths.points[..., [0, 2, 1] if paths.points.shape[2] == 3 else [0, 1]]
        coils = int(heads["active_channels"][0])
        check_memory(8.0 * len(heads) * coils * points.shape[1], self.memory_limit)
        data = gather(lines, release, scan.numbers, coils, points.shape[1])
        shape = len(pairs), len(frames.numbers), *space.matrix
        shots = Shots(data, places, -points if self.mirrored else points, paths.valid, shape)
        shots, space = with_room(shots, space.voxel_mm, encoded)
        needed = data.nbytes + whole_solve_bytes(shots) + image_bytes(space.matrix, recon.matrix)
        check_memory(needed, self.memory_limit)

        part = _assembled(shots, space, scan, frames, averages=1.0)
        field_t = getattr(settings, "field_strength_t", None) or for_label(lambda: self.header.field_t) or 0.0
        return replace(part, fat_turns=fat_blur(shots, float(part.head["sample_time_us"]), field_t))

    def _place_shots(self, scan: _Selected, is_stack: bool) -> tuple[Space, np.ndarray]:
        """Encoded voxels over the recon field of view, and each readout's partition. A slice is a stack of one."""
        voxel_x, voxel_z, voxel_y = self.encoded.voxel_mm
        nx, nz, ny = (round(fov / voxel) for fov, voxel in zip(self.recon.fov_mm, self.encoded.voxel_mm, strict=True))
        z, depth = np.zeros(len(scan.heads), int), nz * voxel_z
        if is_stack:
            partitions, centre = self.encoded.matrix[1], self.settings.center_partition
            z, nz = place_lines(scan.heads, 2, partitions, self.header, self.vendor, centre, scan.peak, 0)
            z = (2 * (nz // 2) - z) % nz if self.mirrored else z
            depth = (self.encoded if nz > 1 else self.recon).fov_mm[1]
        check_matrix("encoded", (nx, nz, ny))
        return Space((nx, nz, ny), (nx * voxel_x, depth, ny * voxel_y)), z

    def _select(self, lines: Lines, is_reference: bool) -> _Selected:
        heads, signal = lines.heads(), Signal.of(lines)
        numbers = np.flatnonzero(scan_readouts(heads, signal.strength > 0, self.header, is_reference))
        heads, signal = heads[numbers], signal[numbers]
        heads["discard_pre"] = np.maximum(heads["discard_pre"], signal.zeros_before)
        heads["discard_post"] = np.maximum(heads["discard_post"], signal.zeros_after)
        flipped = reversed_lines(heads, self.settings.readout_polarity)
        strongest = int(signal.strength.argmax())
        peak = signal.peak(heads, ~flipped, self.is_radial_or_spiral)
        peak = peak or Peak(strongest, int(heads["center_sample"][strongest]))
        flipped_peak = signal.peak(heads, flipped, self.is_radial_or_spiral)
        if spike := peak.spike or (flipped_peak and flipped_peak.spike):
            doubt(f"{spike}, and puts stripes across the image")
        return _Selected(numbers, heads, flipped, peak, flipped_peak)

    def _place(self, scan: _Selected, short_means_narrow: bool) -> tuple[Space, np.ndarray, np.ndarray, Samples]:
        """The encoded space as the counters have it, each readout's partition and line, and where its samples go."""
        heads, settings, encoded = scan.heads, self.settings, self.encoded
        centres = settings.center_line, settings.center_partition
        if encoding := int(heads["encoding_space_ref"][scan.peak.readout]):
            encoded, centres = read_space(self.header, "encoded", fallback=encoded, encoding=encoding), (None, None)
        elif has_placeholder_limits(self.header):
            check_placeholder(heads, encoded, scan.peak, settings.center_line)
        y, ny = place_lines(heads, 1, encoded.matrix[2], self.header, self.vendor, centres[0], scan.peak, encoding)
        z, nz = place_lines(heads, 2, encoded.matrix[1], self.header, self.vendor, centres[1], scan.peak, encoding)
        samples = place_samples(
            heads, scan.flipped, encoded, self.recon, self.vendor, scan.peak, scan.flipped_peak, short_means_narrow
        )
        check_matrix("encoded", (samples.length, nz, ny))
        return replace(encoded, matrix=(samples.length, nz, ny)), z, y, samples

    def _frames(self, heads: np.ndarray, is_reference: bool) -> Frames:
        count = 0 if is_reference else gated_frames(self.header, self.settings)
        return frames_by_time(heads, count, self.is_radial_or_spiral) if count else frames_by_counter(heads)

    def _remove_oversampling(self, kspace: KSpace, fov_mm: float) -> tuple[KSpace, float]:
        full = kspace.grid[0]
        length = int(np.ceil(full * self.recon.fov_mm[0] / fov_mm - 0.01))
        if length >= full:
            return kspace, fov_mm
        if length < 1:
            raise InputError(
                f"The recon field of view along the readout, {self.recon.fov_mm[0]:g} mm, is less than one voxel "
                f"of {fov_mm / full:g} mm; set recon_fov_mm or encoded_fov_mm."
            )
        planes, valid = np.arange(length) - length // 2 + full // 2, narrow_valid(kspace.valid, length)
        if self.mirrored and length % 2 == 0:
            planes += 1  # so that the planes kept are the right ones once mirrored
        data = narrow_readout(kspace.data, planes, valid)
        if self.mirrored and length % 2 == 0:
            data *= np.exp(-2j * np.pi * (np.arange(length) - length // 2) / length).astype("c8")
        narrow = replace(kspace, data=data, valid=compact(valid), shape=(*kspace.shape[:2], length, *kspace.grid[1:]))
        return narrow, fov_mm * length / full


def _encodes(heads: np.ndarray) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The distinct pairs of set and contrast counters, and each readout's."""
    pairs, encode = np.unique(heads["idx"]["set"].astype(int) << 16 | heads["idx"]["contrast"], return_inverse=True)
    return [(pair >> 16, pair & 0xFFFF) for pair in pairs.tolist()], encode


def _assembled(kspace: KSpace | Shots, space: Space, scan: _Selected, frames: Frames, averages: float) -> Assembled:
    head, (pairs, encode) = scan.heads[scan.peak.readout].copy(), _encodes(scan.heads)
    return Assembled(
        kspace=kspace,
        space=space,
        pose=Pose.of(head, space.fov_mm[1]),
        head=head,
        encodes=pairs,
        reversed_encodes=[bool(scan.flipped[encode == e].mean() > 0.5) for e in range(len(pairs))],
        frames=frames.numbers,
        trigger_ms=frames.trigger_ms,
        averages=averages,
    )


def _drop_duplicates(heads: np.ndarray, place: np.ndarray, check: bool) -> np.ndarray:
    """Which readouts to average. A reference line yields to an imaging line in the same place."""
    reference = calibration_only(heads)
    keep = ~(reference & np.isin(place, place[~reference]))
    counters = heads["idx"][keep]
    distinct = len(
        np.unique(np.stack([place[keep], counters["average"].astype(int) << 16 | counters["segment"]]), axis=1).T
    )
    if check and (repeats := len(counters) - distinct):
        if repeats >= 0.45 * len(counters):
            raise InputError(
                f"{repeats} of {len(counters)} readouts repeat the counters of others, so slices, echoes or averages "
                "are unlabelled; label them in the sequence, or set average_duplicates=on if they are averages."
            )
        warn(f"{repeats} readouts repeat the counters of others without explanation, and were averaged with them.")
    return np.asarray(keep)


def _rows_by_arrival(place: np.ndarray, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and each kept readout's row. Arrival order lets k-space grow as the buffer shrinks."""
    index, first, row = np.unique(place[keep], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return index[order], np.argsort(order)[row]


def _fill(
    lines: Lines, release: bool, scan: _Selected, keep: np.ndarray, row: np.ndarray, samples: Samples
) -> tuple[np.ndarray, np.ndarray]:
    """The (line, coil, x) mean of the kept readouts in each `row`, and which of its samples were measured."""
    row_of_readout, position = np.full(lines.count, -1), np.zeros(lines.count, int)
    row_of_readout[scan.numbers[keep]], position[scan.numbers] = row, np.arange(len(scan.numbers))
    data = np.zeros((row.max() + 1, int(scan.heads["active_channels"][0]), samples.length), "c8")
    counts = np.zeros((len(data), samples.length), np.uint16)
    layouts = np.stack([samples.first, samples.last, samples.shift, scan.flipped], axis=1)
    for chunk, numbers in lines.chunks(release):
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
    for rows in kspace.chunks():
        kspace.data[rows] = kspace.data[rows][:, :, x]
    lines = np.column_stack([kspace.lines[:, :2], z[kspace.lines[:, 2]], y[kspace.lines[:, 3]]])
    return replace(kspace, lines=lines, valid=kspace.valid[:, x])
