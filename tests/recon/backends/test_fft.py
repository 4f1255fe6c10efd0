import numpy as np
import pytest

from recon.backends.cpu.fft import plan, transform
from recon.backends.cpu.lanes import LANES


@pytest.mark.parametrize("lengths", [range(2, 300), [17 * 19, 2 * 17 * 17, 509, 512, 768, 4096]])
def test_every_length_equals_numpy(lengths):
    random = np.random.default_rng(0)
    for n in lengths:
        stages, table = plan(n)
        work = random.standard_normal((6 * n + 1, 2 * LANES), "f4").view("c8")
        signal = work[3 * n + 1 :: 3]
        expected = np.fft.fft(signal, axis=0)
        transform(work, 3 * n + 1, 3, 3 * n + 1, 3, np.array(stages), table)
        assert abs(signal - expected).max() < 2e-6 * abs(expected).max(), n
