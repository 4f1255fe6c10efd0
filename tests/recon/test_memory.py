import gc
import time
import tracemalloc

import numpy as np
import pytest

from tests.support.examples import EXAMPLES


def bytes_in_arrays():
    arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
    return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces([arrays]).traces)


@pytest.mark.parametrize("name", ["partial Fourier", "six echoes", "4D flow"])
def test_no_array_waits_for_the_garbage_collector(name):
    """Collections are rare, so one reference cycle would pile up the slabs of a large scan."""
    function, kspace, _ = EXAMPLES[name]()
    function(kspace)
    gc.disable()
    tracemalloc.start()
    try:
        function(kspace)
        deadline = time.monotonic() + 5  # a helper thread may need a moment to drop its last item
        while (held := bytes_in_arrays()) >= kspace.nbytes / 10 and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < kspace.nbytes / 10
