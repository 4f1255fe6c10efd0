import gc
import tracemalloc

import numpy as np
import pytest

from tests.support.examples import EXAMPLES
from tests.support.programs import wait_until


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
        # A helper thread may need a moment to drop its last item.
        assert wait_until(lambda: bytes_in_arrays() < kspace.nbytes / 10, 5)
    finally:
        tracemalloc.stop()
        gc.enable()
