"""The lines of k-space from the readouts: placed along x, freed of their oversampling, and averaged."""

from functools import partial

import numpy as np

from gadgets.intake.arrival.selected import Selected
from gadgets.intake.arrival.store import Chunk
from gadgets.intake.cartesian.oversampling import OversamplingRemoval, SampleRange, distinct_ranges, pieces
from gadgets.intake.cartesian.placement import SamplePlaces
from recon.backends.threads import parallel_map
from recon.encodings.cartesian.samples import compact

LEFT_OUT = -1  # the line of a readout that is not used


class MeanLines:
    """`data` is (line, coil, x), and `valid` marks its measured samples, as `CartesianSamples` takes them."""

    def __init__(self, scan: Selected, line_of: np.ndarray, places: SamplePlaces, removal: OversamplingRemoval) -> None:
        """`line_of` gives the line of each of the scan's readouts, or LEFT_OUT."""
        is_used = line_of != LEFT_OUT
        spans = np.column_stack([places.first + places.shift, places.last + places.shift])[is_used]
        self._removal = removal
        self._averages = np.bincount(line_of[is_used]).astype("f4")  # of each line
        self._sample_averages = _readouts_with_each_sample(line_of[is_used], spans, places.length)
        # Where a line's readouts differ in their length, each sample is the mean of those that have it.
        self._is_uneven: np.ndarray = np.zeros(len(self._averages), bool)
        if np.ptp(spans, axis=0).any():
            self._is_uneven |= ((self._sample_averages > 0) & (self._sample_averages < self._averages[:, None])).any(1)
        self.valid = compact(removal.valid(self._sample_averages > 0))
        self._coils = 1 if scan.protocol.is_sketch else scan.coils
        self.data = np.zeros((len(self._averages), self._coils, removal.length), "c8")

        ranges, range_of = distinct_ranges(np.column_stack([places.first, places.last, places.shift, scan.flipped]))
        # Chunks number all the readouts that arrived, of which the scan has selected some.
        stored_line, stored_range = np.full((2, scan.lines.count), LEFT_OUT)
        stored_line[scan.numbers] = line_of
        stored_range[scan.numbers] = range_of
        for chunk in scan.lines.chunks(scan.release):
            lines = stored_line[chunk.numbers]
            for number, members in _rounds(lines, stored_range[chunk.numbers]):
                parallel_map(partial(self._add, chunk, ranges[number], lines), pieces(members, chunk))
            chunk.cropped.clear()

    def _add(self, chunk: Chunk, sample_range: SampleRange, line_of: np.ndarray, members: np.ndarray) -> None:
        """Add some of a chunk's readouts to their lines."""
        lines = line_of[members]
        is_averaged = self._averages[lines].max() > 1
        if self._is_uneven[lines].any():
            weights = 1 / np.maximum(self._sample_averages[lines], 1).astype("f4")
            values = self._removal.lines(chunk.block[members, : self._coils], sample_range, weights)
        else:
            values = self._removal.lines_of(chunk, members, sample_range, self._coils)
            values = values / self._averages[lines, None, None] if is_averaged else values
        valid = self.valid[lines] if len(self.valid) > 1 else self.valid
        values = values if valid.all() else values * valid[:, None]
        self.data[lines] = self.data[lines] + values if is_averaged else values


def _rounds(line_of: np.ndarray, range_of: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Sets of readouts with one sample range. No line comes twice in a set, so that threads can share it."""
    by_line = np.argsort(line_of, kind="stable")
    repeat = np.empty(len(line_of), int)  # how many earlier readouts have the same line
    repeat[by_line] = np.arange(len(line_of)) - np.searchsorted(line_of[by_line], line_of[by_line])
    is_used = line_of != LEFT_OUT
    kinds = sorted(set(zip(repeat[is_used].tolist(), range_of[is_used].tolist(), strict=True)))
    return [(number, np.flatnonzero(is_used & (repeat == count) & (range_of == number))) for count, number in kinds]


def _readouts_with_each_sample(line_of: np.ndarray, spans: np.ndarray, length: int) -> np.ndarray:
    """(line, sample), or (1, sample) if all readouts have one span; it then tells only which samples they have."""
    if not np.ptp(spans, axis=0).any():
        line_of = np.zeros(1, int)
        spans = spans[:1]
    steps = np.zeros((line_of.max() + 1, length + 1), np.int32)
    np.add.at(steps, (line_of, spans[:, 0]), 1)
    np.add.at(steps, (line_of, spans[:, 1]), -1)
    return np.cumsum(steps, axis=1, out=steps)[:, :-1]
