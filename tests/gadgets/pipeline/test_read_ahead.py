import threading
from itertools import count

import numpy as np
import pytest

from gadgets.mrd.readouts import Readout
from gadgets.pipeline.read_ahead import read_ahead


def numbered(number):
    return Readout(b"", np.full((1, 1), number, "c8"))


def test_an_error_follows_all_the_readouts_before_it():
    def source():
        yield from map(numbered, range(50))
        raise OSError("cut")

    seen = []
    with pytest.raises(OSError, match="cut"):
        for readout in read_ahead(source(), lambda _: 8, most_bytes=1):
            seen.append(readout.data.item())
    assert seen == list(range(50))


def test_it_reads_ahead_up_to_its_bound_and_then_lets_go():
    numbers, far_ahead = count(), threading.Event()

    def source():
        for number in numbers:
            if number == 9:
                far_ahead.set()
            yield numbered(number)

    ahead = read_ahead(source(), lambda _: 8, most_bytes=80)
    next(ahead)
    assert far_ahead.wait(30)
    ahead.close()
    assert next(numbers) in (10, 11)
