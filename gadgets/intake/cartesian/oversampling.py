"""Remove the readout oversampling. For a volume that is much work, so it begins as they arrive."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from gadgets.intake.arrival.store import PIECE, Chunk
from gadgets.intake.cartesian.placement import SamplePlaces
from gadgets.intake.protocol.declared import DeclaredProtocol
from gadgets.intake.protocol.space import Space
from gadgets.mrd.readouts import REVERSE
from recon.encodings.cartesian.samples import crop_image, valid_after_cropping
from recon.errors import InputError

WORTH_PREPARING = 4 << 20  # bytes in a chunk; a slice's are done in no time


class SampleRange(NamedTuple):
    """After any flip, samples first..last are good, and sample i goes to i + shift."""

    first: int
    last: int
    shift: int
    is_flipped: bool


class OversamplingRemoval(NamedTuple):
    full: int
    length: int
    is_mirrored: bool  # afterwards
    shift: float = 0.0  # of the image beforehand, in full fields of view

    @classmethod
    def of(cls, full: int, fov_mm: float, protocol: DeclaredProtocol) -> "OversamplingRemoval":
        return cls(full, min(int(np.ceil(full * protocol.recon.fov_mm[0] / fov_mm - 0.01)), full), protocol.mirrored)

    def check(self, fov_mm: float, protocol: DeclaredProtocol) -> None:
        if self.length < 1:
            raise InputError(
                f"The recon field of view along the readout, {protocol.recon.fov_mm[0]:g} mm, is less than one voxel "
                f"of {fov_mm / self.full:g} mm; set recon_fov_mm or encoded_fov_mm."
            )

    def valid(self, measured: np.ndarray) -> np.ndarray:
        return valid_after_cropping(measured, self.length) if self.length < self.full else measured

    def lines(self, readouts: np.ndarray, sample_range: SampleRange, weights: np.ndarray | None = None) -> np.ndarray:
        """(readout, coil, x). `weights` are (readout, sample) once they are placed."""
        first, last, shift, is_flipped = sample_range
        lines = (readouts[:, :, ::-1] if is_flipped else readouts)[:, :, first:last]
        if last - first < self.full:
            lines = np.pad(lines, [(0, 0), (0, 0), (first + shift, self.full - last - shift)])
        lines = lines if weights is None else lines * weights[:, None]
        if self.shift:
            lines = lines * np.exp(2j * np.pi * self.shift * (np.arange(self.full) - self.full // 2)).astype("c8")
        if self.length == self.full:
            return lines
        places = np.arange(self.length) - self.length // 2
        if self.is_mirrored and self.length % 2 == 0:  # so that the planes kept are the right ones once mirrored
            turn = np.exp(-2j * np.pi * places / self.length).astype("c8")
            return np.asarray(crop_image(lines, places + self.full // 2 + 1) * turn)
        return np.asarray(crop_image(lines, places + self.full // 2))

    def lines_of(self, chunk: Chunk, members: np.ndarray, sample_range: SampleRange, coils: int) -> np.ndarray:
        if prepared := chunk.cropped.get((self, sample_range)):
            known, lines = prepared
            places = np.searchsorted(known, members).clip(max=len(known) - 1)
            if (known[places] == members).all():
                is_run = places[-1] - places[0] == len(places) - 1
                return np.asarray(lines[places[0] : places[-1] + 1] if is_run else lines[places])
        return self.lines(chunk.block[members, :coils], sample_range)


def distinct_ranges(rows: np.ndarray) -> tuple[list[SampleRange], np.ndarray]:
    """Those among (readout, 4) rows, and which each readout has."""
    _, first, kinds = np.unique(rows @ (1 << np.array([0, 17, 34, 52])), return_index=True, return_inverse=True)
    return [SampleRange(*row) for row in rows[first].tolist()], kinds


def pieces(members: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    return np.array_split(members, min(len(members) * chunk.block[0].size // PIECE + 1, len(members)))


def prepare(chunk: Chunk, heads: np.ndarray, protocol: DeclaredProtocol, preparer: Executor) -> None:
    """Crop the readouts on another thread, as their headers say. If the whole scan overrules that, it is redone."""

    def work() -> None:
        chunk.sizes = chunk.summed_sizes()
        removal = OversamplingRemoval.of(protocol.encoded.matrix[0], protocol.encoded.fov_mm[0], protocol)
        if not protocol.is_cartesian or protocol.is_sketch or not 0 < removal.length < removal.full:
            return
        ranges, kinds = _declared_ranges(heads, protocol.encoded)
        for kind, sample_range in enumerate(ranges):
            if sample_range.first < sample_range.last:
                members = np.flatnonzero(kinds == kind)
                chunk.cropped[removal, sample_range] = members, _crop(chunk, members, removal, sample_range)

    if chunk.block.nbytes >= WORTH_PREPARING:
        chunk.preparing = preparer.submit(work)


def _crop(chunk: Chunk, members: np.ndarray, removal: OversamplingRemoval, sample_range: SampleRange) -> np.ndarray:
    lines = np.empty((len(members), chunk.block.shape[1], removal.length), "c8")
    with np.errstate(invalid="ignore"):  # NaN samples are refused by name, later
        for some in pieces(np.arange(len(members)), chunk):
            lines[some] = removal.lines(chunk.block[members[some]], sample_range)
    return lines


def _declared_ranges(heads: np.ndarray, encoded: Space) -> tuple[list[SampleRange], np.ndarray]:
    count = heads["number_of_samples"].astype(int)
    centre = heads["center_sample"].astype(int)
    flipped = heads["flags"] & np.uint64(REVERSE) != 0
    centre = np.where(flipped, count - centre, centre)
    places = SamplePlaces.around(centre, heads, flipped, encoded.matrix[0], encoded.fov_mm[0])
    return distinct_ranges(np.stack([places.first, places.last, places.shift, flipped], axis=1))
