"""What the samples themselves say: where they were measured, where the echo is, and whether a spike outshines it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gadgets.intake.arrival.store import Chunk, Lines
from recon.backends.threads import parallel_map
from recon.errors import InputError
from recon.spikes import are_spikes, sharp_samples

ECHO_REACH = 2  # samples and lines; an echo's strongest sample is this near to its bulk
SPIKE_CONTRAST = 3  # times the samples around it; k-space away from the echo is never as sharp
NOUNS = {"kspace_encode_step_1": "line", "kspace_encode_step_2": "partition", "slice": "slice", "contrast": "echo"}
NOUNS |= {"set": "set", "phase": "frame", "repetition": "repetition"}


class Peak(NamedTuple):
    """The top of the echo, which shows the centre where the header does not."""

    readout: int
    sample: int
    spike: str = ""  # names a stronger sample that is no echo, and too near the centre of its readout to be erased


@dataclass(frozen=True)
class Signal:
    """One entry per readout. Sizes are summed over the channels."""

    strength: np.ndarray  # of the strongest sample
    top: np.ndarray  # its index
    bulk: np.ndarray  # the strongest that has support on both sides, which a spike lacks
    bulk_top: np.ndarray
    zeros_before: np.ndarray  # samples that are discarded, or stored as exact zeros
    zeros_after: np.ndarray

    @classmethod
    def without_spikes(cls, lines: Lines) -> "Signal":
        """They are erased from the `lines` too."""
        signal, sharp = cls._with_sharp_samples(lines)
        numbers, columns = sharp[:, :2].astype(int).T
        heads = lines.heads()
        centres = {int(signal.bulk_top[signal.bulk.argmax()]), *np.unique(heads["center_sample"][numbers]).tolist()}
        mirrored = {int(length) - centre for length in set(heads["number_of_samples"][numbers]) for centre in centres}
        is_spike = are_spikes(columns, sharp[:, 2], centres | mirrored)
        for number, column in zip(numbers[is_spike].tolist(), columns[is_spike].tolist(), strict=True):
            lines.erase(number, column)
        return cls._with_sharp_samples(lines)[0] if is_spike.any() else signal

    @classmethod
    def _with_sharp_samples(cls, lines: Lines) -> tuple["Signal", np.ndarray]:
        """Each of those is a row: its readout, its index and its size."""
        heads = lines.heads()
        signal = cls(*(np.zeros(lines.count, kind) for kind in (float, int, float, int, int, int)))

        def fill(chunk: Chunk) -> np.ndarray:
            numbers = np.array(chunk.numbers)
            sample = np.arange(chunk.block.shape[2])
            before = heads["discard_pre"][numbers, None]
            after = heads["discard_post"][numbers, None]
            profile = np.where((sample < before) | (sample[::-1] < after), 0, chunk.summed_sizes())
            padded = np.pad(profile, [(0, 0), (1, 1)], "edge")
            bulk = np.minimum(padded[:, :-2], padded[:, 2:]) if len(sample) >= 8 else profile
            signal.strength[numbers] = profile.max(axis=1)
            signal.top[numbers] = profile.argmax(axis=1)
            signal.bulk[numbers] = bulk.max(axis=1)
            signal.bulk_top[numbers] = bulk.argmax(axis=1)
            signal.zeros_before[numbers] = (profile != 0).argmax(axis=1)
            signal.zeros_after[numbers] = (profile[:, ::-1] != 0).argmax(axis=1)
            rows, columns = sharp_samples(profile).T
            return np.column_stack([numbers[rows], columns, profile[rows, columns]])

        sharp = np.concatenate(parallel_map(fill, list(lines.chunks(release=False))))
        if not np.isfinite(signal.strength).all():
            bad = heads[~np.isfinite(signal.strength)][0]
            counters = [
                f"{noun} {bad['idx'][name]}" for name, noun in NOUNS.items() if bad["idx"][name] or noun == "line"
            ]
            raise InputError(
                f"Readout {bad['scan_counter']} ({', '.join(counters)}) holds NaN or infinite samples",
                remedy="convert the scan again, or remove that readout",
                code="damaged_readout",
            )
        return signal, sharp

    def __getitem__(self, chosen: np.ndarray) -> "Signal":
        return Signal(*(values[chosen] for values in vars(self).values()))

    def peak(self, heads: np.ndarray, among: np.ndarray, every_line_has_an_echo: bool) -> Peak | None:
        if not among.any():
            return None
        strongest, echo = (int(np.where(among, size, -1).argmax()) for size in (self.strength, self.bulk))
        lines, partitions = (heads["idx"][f"kspace_encode_step_{axis}"].astype(int) for axis in (1, 2))
        across = (lines - lines[echo]) * (not every_line_has_an_echo)
        gaps = [across, partitions - partitions[echo], self.top - self.bulk_top[echo]]
        near = among & (np.abs(gaps).max(axis=0) <= ECHO_REACH)
        if near[strongest] or self.strength[strongest] < SPIKE_CONTRAST * self.bulk[strongest]:
            return Peak(strongest, int(self.top[strongest]))
        spike = (
            f"readout {heads['scan_counter'][strongest]} (line {lines[strongest]}) has a spike at sample "
            f"{self.top[strongest]} that outshines the echo"
        )
        if not near.any():
            return Peak(echo, int(self.bulk_top[echo]), spike)
        echo = int(np.where(near, self.strength, -1).argmax())
        return Peak(echo, int(self.top[echo]), spike)
