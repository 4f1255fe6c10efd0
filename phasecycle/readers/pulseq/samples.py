"""The bare samples that a simulator or a console returns for a sequence."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from gadgets.mrd.compose import header_of
from gadgets.mrd.files import Source
from gadgets.mrd.limits import CHANNELS
from gadgets.mrd.readouts import Readout, heads_for
from phasecycle.readers.pulseq.sequence import Played
from recon.errors import InputError


class SampleArray(Source):
    def __init__(self, samples: np.ndarray | None, played: Played) -> None:
        """`samples` are (sample, coil). Without any, the sequence is only to be described."""
        self._file = ExitStack()
        self._played = played
        self.header = header_of()
        self.count = len(played.paths)
        self._samples = np.zeros((0, 1), "c8")
        if samples is None:
            return
        total = sum(map(len, played.paths))
        if (
            samples.dtype.kind != "c"
            or samples.ndim > 2
            or samples.shape[:1] != (total,)
            or not 0 < samples[0].size <= CHANNELS
        ):
            raise InputError(
                f"The sequence plays {total} samples, but the array is {samples.dtype} {samples.shape}; "
                "give complex (sample, coil), or this scan's own sequence."
            )
        self._samples = samples.reshape(total, -1)

    def __iter__(self) -> Iterator[Readout]:
        start = 0
        for times_ms in self._played.times_ms:
            data = np.ascontiguousarray(self._samples[start : start + len(times_ms)].T, "c8")
            start += len(times_ms)
            head = heads_for(data[None])[0]
            head["sample_time_us"] = 1e3 * np.ptp(times_ms) / max(len(times_ms) - 1, 1)
            yield Readout(head.tobytes(), data)
