"""From buffered readouts to sparse k-space with its geometry."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gadgets.mrd.buffer import Lines
from gadgets.mrd.gating import frames_by_counter, frames_by_time, share_in_time
from gadgets.mrd.header import Header
from gadgets.mrd.limits import check_matrix, check_memory
from gadgets.mrd.placement import Peak, Samples, place_lines, place_samples, reversed_lines
from gadgets.mrd.readouts import CALIBRATION, CALIBRATION_AND_IMAGING, SURFACE_COIL
from gadgets.mrd.space import Pose, Space, read_space, read_spaces
from gadgets.mrd.vendors import vendor_of
from gadgets.settings import Settings
from recon.errors import InputError, warn
from recon.kspace import KSpace, compact, narrow_readout, narrow_valid


@dataclass(frozen=True)
class Assembled:
    kspace: KSpace
    space: Space  # of the image that the k-space encodes
    pose: Pose
    head: np.void  # of a central readout
    encodes: list[tuple[int, int]]  # the set and contrast counters of each
    reversed_encodes: list[bool]
    frames: list[int]
    trigger_ms: list[float]
    averages: float


class Assembler:
    def __init__(self, header: Header, settings: Settings, memory_limit: float) -> None:
        self.header, self.settings, self.memory_limit = header, settings, memory_limit
        self.encoded, self.recon = read_spaces(header, settings)
        self.vendor = vendor_of(header)
        self.mirrored = self.vendor.mirrored if settings.mirror is None else settings.mirror

    def assemble(self, lines: Lines, release: bool = False, is_reference: bool = False) -> Assembled:
        heads, settings = lines.heads(), self.settings
        strength, top = _strengths(lines)
        used = np.flatnonzero(_usable(heads, is_reference))
        heads, strength, top = heads[used], strength[used], top[used]
        flipped = reversed_lines(heads, settings.readout_polarity)
        peak, flipped_peak = (_peak(strength, top, among) for among in (~flipped, flipped))
        peak = peak or Peak(int(strength.argmax()), int(heads["center_sample"][strength.argmax()]))
        encoding = int(heads["encoding_space_ref"][peak.readout])
        encoded = (
            read_space(self.header, "encoded", fallback=self.encoded, encoding=encoding) if encoding else self.encoded
        )
        (y, ny), (z, nz) = (
            place_lines(heads, axis, length, self.header, self.vendor, None if encoding else centre, peak, encoding)
            for axis, length, centre in (
                (1, encoded.matrix[2], settings.center_line),
                (2, encoded.matrix[1], settings.center_partition),
            )
        )
        samples = place_samples(heads, flipped, encoded, self.recon, self.vendor, peak, flipped_peak)
        check_matrix("encoded", (samples.length, nz, ny))

        pairs, encode = np.unique(heads["idx"]["set"].astype(int) << 16 | heads["idx"]["contrast"], return_inverse=True)
        gated = (
            self.header.parameter("RetroGatedImages") if settings.cardiac_frames is None else settings.cardiac_frames
        )
        by_time = gated and 1 < gated <= 1000 and not is_reference
        frames = frames_by_time(heads, int(gated or 0)) if by_time else frames_by_counter(heads)
        shape = len(pairs), len(frames.numbers), nz, ny
        check_memory(lines.nbytes + 12.0 * np.prod(shape, dtype=float) * samples.length, self.memory_limit)
        place = np.ravel_multi_index((encode, frames.of_readout, z, y), shape)
        keep = _drop_duplicates(heads, place, check=not (by_time or settings.average_duplicates or is_reference))
        index, row = _rows_by_arrival(np.arange(len(place)) if by_time else place, keep)

        row_of_readout = np.full(lines.count, -1)
        row_of_readout[used[keep]] = row
        position = np.zeros(lines.count, int)
        position[used] = np.arange(len(used))
        channels = int(heads["active_channels"][0])
        data, valid = _fill(lines, release, row_of_readout, position, flipped, samples, (len(index), channels))
        averages = float(np.median(np.bincount(row)))
        if by_time:
            lines_of = np.ravel_multi_index((encode, z, y), (len(pairs), nz, ny))
            line, frame, weights = share_in_time(lines_of[keep], frames.of(keep))
            index = (line // (nz * ny) * shape[1] + frame) * nz * ny + line % (nz * ny)
            data, valid, averages = _combine(weights, data, valid)
        kspace = KSpace(
            data, np.stack(np.unravel_index(index, shape), axis=1), valid, (*shape[:2], samples.length, nz, ny)
        )
        kspace, fov_x = self._remove_oversampling(kspace, samples.fov_mm)
        depth = encoded.fov_mm[1] if nz > 1 else self.recon.fov_mm[1]
        space = Space(kspace.grid, (fov_x, depth, encoded.fov_mm[2]))
        head = heads[peak.readout].copy()
        return Assembled(
            _mirror(kspace) if self.mirrored else kspace, space, Pose.of(head, depth), head,
            [(pair >> 16, pair & 0xFFFF) for pair in pairs.tolist()],
            [bool(flipped[encode == e].mean() > 0.5) for e in range(len(pairs))],
            frames.numbers, frames.trigger_ms, averages,
        )  # fmt: skip

    def _remove_oversampling(self, kspace: KSpace, fov_mm: float) -> tuple[KSpace, float]:
        full = kspace.grid[0]
        length = int(np.ceil(full * self.recon.fov_mm[0] / fov_mm - 0.01))
        if length >= full:
            return kspace, fov_mm
        planes, valid = np.arange(length) - length // 2 + full // 2, narrow_valid(kspace.valid, length)
        if self.mirrored and length % 2 == 0:
            planes += 1  # so that the planes kept are the right ones once mirrored
        data = np.empty((*kspace.data.shape[:2], length), "c8")
        for rows in kspace.chunks():
            data[rows] = narrow_readout(kspace.data[rows], planes, valid[rows] if len(valid) > 1 else valid)
        if self.mirrored and length % 2 == 0:
            data *= np.exp(-2j * np.pi * (np.arange(length) - length // 2) / length).astype("c8")
        narrow = replace(kspace, data=data, valid=compact(valid), shape=(*kspace.shape[:2], length, *kspace.grid[1:]))
        return narrow, fov_mm * length / full


def _strengths(lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """The size and index of each readout's strongest sample. This pass also finds NaNs."""
    heads = lines.heads()
    strength, top = np.zeros(lines.count), np.zeros(lines.count, int)
    for data, numbers in lines.chunks(release=False):
        profile, sample = abs(data).sum(axis=1), np.arange(data.shape[2])
        profile[
            (sample < heads["discard_pre"][numbers, None]) | (sample[::-1] < heads["discard_post"][numbers, None])
        ] = 0
        strength[numbers], top[numbers] = profile.max(axis=1), profile.argmax(axis=1)
    if not np.isfinite(strength).all():
        counter = heads["scan_counter"][~np.isfinite(strength)][0]
        raise InputError(
            f"Readout {counter} holds NaN or infinite samples; convert the scan again, or remove that readout."
        )
    return strength, top


def _peak(strength: np.ndarray, top: np.ndarray, among: np.ndarray) -> Peak | None:
    readout = int(np.where(among, strength, -1).argmax())
    return Peak(readout, int(top[readout])) if among.any() else None


def _usable(heads: np.ndarray, is_reference: bool) -> np.ndarray:
    """Leave out readouts from another set of channels, and all but one encoding space of a reference."""
    channels = heads["active_channels"]
    usable = np.asarray(channels == np.bincount(channels).argmax())
    if not usable.all():
        warn(f"{np.sum(~usable)} readouts have another number of channels than the rest, and were left out.")
    if len(np.unique(heads["encoding_space_ref"])) > 1 and is_reference:
        usable &= heads["encoding_space_ref"] == heads["encoding_space_ref"][usable].max()
    return usable


def _drop_duplicates(heads: np.ndarray, place: np.ndarray, check: bool) -> np.ndarray:
    """Which readouts to average. A reference or coil-survey line yields to an imaging line in the same place."""
    reference = heads["flags"] & np.uint64(CALIBRATION | CALIBRATION_AND_IMAGING) == CALIBRATION
    second_rate = reference | (heads["flags"] & np.uint64(SURFACE_COIL) != 0)
    keep = ~(second_rate & np.isin(place, place[~second_rate]))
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
    lines: Lines, release: bool, row_of_readout: np.ndarray, position: np.ndarray, flipped: np.ndarray,
    samples: Samples, shape: tuple[int, int],
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The (line, coil, x) mean of the readouts, and which of its samples were measured."""
    data, counts = np.zeros((*shape, samples.length), "c8"), np.zeros((shape[0], samples.length), np.uint16)
    layouts = np.stack([samples.first, samples.last, samples.shift, flipped], axis=1)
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
    for row in np.flatnonzero(counts.max(axis=1) > 1):
        data[row] /= np.maximum(counts[row], 1)
    return data, compact(counts > 0)


def _combine(weights: sparse.csr_matrix, data: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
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
