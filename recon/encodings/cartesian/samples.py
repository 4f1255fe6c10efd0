"""Cartesian samples, of only the lines that were measured, and what can be cut from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from recon.backends import Array, backend_of, batches, centred_fft, to_host
from recon.encodings.samples import NEARLY_FULL, Box, Samples, middle
from recon.errors import InputError

if TYPE_CHECKING:
    from typing_extensions import Self


@dataclass(frozen=True)
class CartesianSamples(Samples):
    """No line comes twice, and `data` is zero where not valid. `valid` is (line, x), or (1, x) if all lines agree."""

    is_cartesian: ClassVar[bool] = True
    suspects: ClassVar[str] = "motion, spikes or wrong coil maps"
    noise_gain: ClassVar[float] = 1.0

    @property
    def path_axes(self) -> list[int]:
        """Those along which a readout runs."""
        return [0]

    @property
    def slab_axis(self) -> int:
        return 0

    @property
    def has_separate_planes(self) -> bool:
        return bool(self.valid.all())

    @classmethod
    def from_dense(cls, kspace: Array, mask: Array | None = None) -> "Self":
        """From (encode, frame, coil, z, y, x). The mask has no coil axis; by default it marks non-zero samples."""
        xp = backend_of(kspace).xp
        encodes, frames, _, nz, ny, nx = kspace.shape
        sampled = np.broadcast_to(
            to_host((kspace != 0).any(axis=2) if mask is None else mask), (encodes, frames, nz, ny, nx)
        )
        lines = np.argwhere(sampled.any(axis=-1))
        if not len(lines):
            raise InputError("K-space holds no samples; check the mask and the data.")
        valid = sampled[tuple(lines.T)] != 0
        e, t, z, y = (xp.asarray(column) for column in lines.T)
        data = xp.where(xp.asarray(valid[:, None]), kspace[e, t, :, z, y], 0).astype("c8")
        if not bool(xp.isfinite(data).all()):
            raise InputError("K-space holds NaN or infinite samples; remove them or leave them out of the mask.")
        return cls(data, lines, compact(valid), (encodes, frames, nx, nz, ny))

    @classmethod
    def from_frames(cls, parts: Sequence["CartesianSamples"]) -> "Self":
        encodes, frames = parts[0].shape[:2]
        lines = np.concatenate([part.lines + [0, number * frames, 0, 0] for number, part in enumerate(parts)])
        valid = np.concatenate([part.valid_of(np.arange(len(part.lines))) for part in parts])
        shape = encodes, frames * len(parts), *parts[0].grid
        return cls(np.concatenate([part.data for part in parts]), lines, compact(valid), shape)

    def as_arrays(self) -> tuple[np.ndarray, None]:
        """Dense (frame, encode, coil, [z,] y, x), zero where nothing was measured. A slice has no z."""
        encodes, frames, nx, nz, ny = self.shape
        e, t, z, y = self.lines.T
        dense = np.zeros((frames, encodes, self.coils, nz, ny, nx), "c8")
        dense[t, e, :, z, y] = to_host(self.data)
        return dense if nz > 1 else dense[:, :, :, 0], None

    def offsets(self) -> np.ndarray:
        return np.asarray(self.lines[:, 2:] - [n // 2 for n in self.grid[1:]])

    def sample_span(self) -> tuple[int, int]:
        return -(self.grid[0] // 2), self.grid[0] // 2

    def describe(self) -> str:
        spans = [np.flatnonzero(self.valid.any(axis=0)), self.lines[:, 2], self.lines[:, 3]]
        read, slab, phase = ((np.ptp(span) + 1) / n for span, n in zip(spans, self.grid, strict=True))
        share = self.sampled_share * self.valid.mean()
        return f"{1 / share:.2f}x undersampled; spans {read:.0%} of read, {phase:.0%} of phase, {slab:.0%} of slice"

    @property
    def skips_lines(self) -> bool:
        spanned = math.prod(self.shape[:2]) * np.prod(np.ptp(self.lines[:, 2:], axis=0) + 1)
        return bool(len(self.lines) < NEARLY_FULL * spanned)

    def flaw_with_one_coil(self) -> str:
        return "one coil cannot unfold skipped lines, so the whole image may show aliasing" if self.skips_lines else ""

    def central_plane(self) -> np.ndarray | None:
        if self.skips_lines:
            return None
        xp = backend_of(self.data).xp
        nx, _, ny = self.grid
        rows = np.flatnonzero((self.lines[:, :2] == self.lines[0, :2]).all(axis=1))
        plane = xp.zeros((ny, self.coils, nx), "c8")
        for partition in np.unique(self.lines[rows, 2]):
            some = rows[self.lines[rows, 2] == partition]
            plane[xp.asarray(self.lines[some, 3])] += self.data[xp.asarray(some)]
        return to_host(plane).transpose(1, 2, 0) * math.sqrt(nx * ny / self.valid_of(rows).sum())

    def valid_of(self, rows: np.ndarray) -> np.ndarray:
        return self.valid[rows if len(self.valid) > 1 else np.zeros(len(rows), int)]

    def squared_distances(self, rows: np.ndarray | None = None) -> np.ndarray:
        """From the centre of k-space: of each line, or of each sample of some rows."""
        nx, nz, ny = self.grid
        across = ((self.lines[:, 2] - nz // 2) / nz) ** 2 + ((self.lines[:, 3] - ny // 2) / ny) ** 2
        return np.asarray(across if rows is None else across[rows, None] + ((np.arange(nx) - nx // 2) / nx) ** 2)

    @property
    def sampled_share(self) -> float:
        """Of the lines."""
        return len(self.lines) / math.prod((*self.shape[:2], *self.grid[1:]))

    @property
    def acceleration(self) -> float:
        return 1 / self.sampled_share

    def mask(self) -> np.ndarray:
        """(encode, frame, x, z, y), with x of length 1 if every line is whole."""
        encodes, frames, nx, nz, ny = self.shape
        whole = self.valid.all()
        mask = np.zeros((encodes, frames, 1 if whole else nx, nz, ny), bool)
        e, t, z, y = self.lines.T
        mask[e, t, :, z, y] = True if whole else self.valid
        return mask

    def _rows_in(self, box: Box) -> np.ndarray:
        z = self.lines[:, 2]
        y = self.lines[:, 3]
        return np.flatnonzero((z >= box[1].start) & (z < box[1].stop) & (y >= box[2].start) & (y < box[2].stop))

    def crop(self, box: Box) -> "Self":
        """The samples inside a box, on a grid of that size."""
        rows = self._rows_in(box)
        nx, nz, ny = (span.stop - span.start for span in box)
        backend = backend_of(self.data)
        data = backend.xp.empty((len(rows), self.coils, nx), "c8")

        def fill(part: slice) -> None:
            data[part] = self.data[backend.xp.asarray(rows[part]), :, box[0]]

        backend.map(fill, batches(backend, len(rows), self.coils * nx))
        lines = self.lines[rows] - [0, 0, box[1].start, box[2].start]
        return type(self)(data, lines, compact(self.valid_of(rows)[:, box[0]]), (*self.shape[:2], nx, nz, ny))

    def padded_centre(self, length: int, size: int) -> "Self":
        """The central box of k-space, once the image is padded with zeros to `length` along the readout."""
        xp = backend_of(self.data).xp
        nx = self.grid[0]
        box = self.central_box(size)
        rows = self._rows_in(box)
        inside = middle(length, nx)
        kept = middle(length, size)
        nearest = np.rint((np.arange(length)[kept] - length // 2) * nx / length).astype(int) + nx // 2
        valid = self.valid_of(rows)[:, np.clip(nearest, 0, nx - 1)]
        data = xp.empty((len(rows), self.coils, len(nearest)), "c8")
        profiles = np.zeros((nx, length), "c8")
        profiles[:, inside] = centred_fft(np.eye(nx, dtype="c8"), [-1], inverse=True)
        padding = xp.asarray(np.ascontiguousarray(centred_fft(profiles, [-1])[:, kept]))  # few samples are kept

        def pad(part: slice) -> None:
            lines = self.data[xp.asarray(rows[part])].reshape(-1, nx)
            xp.matmul(lines, padding, out=data[part].reshape(len(lines), -1))
            if not valid[part].all():
                data[part] *= xp.asarray(valid[part, None].astype("f4"))

        backend_of(data).map(pad, batches(backend_of(data), len(rows), self.coils * length))
        lines = self.lines[rows] - [0, 0, box[1].start, box[2].start]
        nz, ny = (span.stop - span.start for span in box[1:])
        return type(self)(data, lines, compact(valid), (*self.shape[:2], len(nearest), nz, ny))

    def pooled(self) -> "Self":
        """With all encodes as further frames of one."""
        encodes, frames = self.shape[:2]
        lines = self.lines * [0, 1, 1, 1] + self.lines[:, :1] * [0, frames, 0, 0]
        return replace(self, lines=lines, shape=(1, encodes * frames, *self.grid))

    def counts(self) -> np.ndarray:
        """(encode, x, z, y): in how many frames each sample was measured."""
        return np.broadcast_to(self.mask().sum(axis=1), (self.shape[0], *self.grid))

    def time_average(self) -> Array:
        """Dense (encode, coil, x, z, y), each sample averaged over the frames that measured it."""
        backend = backend_of(self.data)
        nx, nz, ny = self.grid
        xp = backend.xp
        counts = np.maximum(self.counts(), 1).astype("f4")
        average = xp.empty((self.shape[0], self.coils, *self.grid), "c8")

        def fill(encodes: slice) -> None:
            total = xp.zeros((encodes.stop - encodes.start, nz, ny, self.coils, nx), "c8")
            own = np.flatnonzero((self.lines[:, 0] >= encodes.start) & (self.lines[:, 0] < encodes.stop))
            for frame in np.unique(self.lines[own, 1]):  # within one, no line comes twice
                rows = own[self.lines[own, 1] == frame]
                e, _, z, y = xp.asarray(self.lines[rows].T - [[encodes.start], [0], [0], [0]])
                total[e, z, y] += self.data[xp.asarray(rows)]
            average[encodes] = total.transpose(0, 3, 4, 1, 2) * xp.asarray(1 / counts[encodes, None])

        backend.map(fill, batches(backend, len(average), average[0].size))
        return average

    def slab(self, planes: np.ndarray) -> "Self":
        """The k-space of some consecutive image planes along the readout."""
        valid = valid_after_cropping(self.valid, len(planes))
        backend = backend_of(self.data)
        data = backend.xp.empty((len(self.data), self.coils, len(planes)), "c8")

        def fill(rows: slice) -> None:
            data[rows] = crop_image(self.data[rows], planes)
            if not (kept := valid[rows] if len(valid) > 1 else valid).all():
                data[rows] *= backend.xp.asarray(kept[:, None].astype("f4"))

        backend.map(fill, batches(backend, len(data), self.data[0].size))
        return type(self)(data, self.lines, compact(valid), (*self.shape[:2], len(planes), *self.grid[1:]))


def compact(valid: np.ndarray) -> np.ndarray:
    return valid[:1].copy() if len(valid) and (valid == valid[0]).all() else valid


def crop_image(data: Array, planes: np.ndarray) -> Array:
    """The k-space of some image planes of (..., x) k-space."""
    backend = backend_of(data)
    full = data.shape[-1]
    length = len(planes)
    # Both centred transforms would shift twice; an order and a phase ramp between them do the same.
    places = np.arange(length)
    sources = (np.fft.ifftshift(planes) - full // 2) % full
    ramp = np.exp(2j * np.pi * (places * (length // 2) / length - sources * (full // 2) / full)).astype("c8")
    profiles = backend.xp.take(backend.fft(data, [-1], inverse=True), backend.xp.asarray(sources), axis=-1)
    profiles *= backend.xp.asarray(ramp)
    return backend.fft(profiles, [-1])


def valid_after_cropping(valid: np.ndarray, length: int) -> np.ndarray:
    """The samples to trust after `crop_image`, which smears the edge of a partial echo over one sample."""
    full = valid.shape[-1]
    centres = (np.arange(length) - length // 2) * full / length + full // 2
    reach = full / length / 2
    missing = np.concatenate([np.zeros((len(valid), 1), np.int32), np.cumsum(~valid, axis=-1, dtype=np.int32)], axis=-1)
    first = np.clip(np.floor(centres - reach), 0, full - 1).astype(int)
    last = np.clip(np.ceil(centres + reach), 0, full - 1).astype(int)
    return np.asarray(missing[:, last + 1] == missing[:, first])
