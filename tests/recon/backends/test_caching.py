import os
import subprocess
import sys

KERNEL = """
from helper import gain
from recon.backends.cpu.math import kernel

@kernel
def amplified(value):
    return gain() * value
"""
HELPER = """
from recon.backends.cpu.math import inline

@inline
def gain():
    return {}
"""
CALL = "from toy import amplified as kernel; print(kernel(7), kernel.stats.cache_hits.total())"


def run(folder, program):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PHASECYCLE_THREADS": "1"}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_a_cached_kernel_follows_a_helper_that_it_inlines_from_another_file(tmp_path):
    (tmp_path / "toy.py").write_text(KERNEL)
    results = []
    for gain in (2, 2, 3):
        (tmp_path / "helper.py").write_text(HELPER.format(gain))
        results.append(run(tmp_path, CALL))
    assert results == [["14", "0"], ["14", "1"], ["21", "0"]]


def test_kernels_are_still_cached_if_numbas_private_names_go(tmp_path):
    (tmp_path / "toy.py").write_text(KERNEL)
    (tmp_path / "helper.py").write_text(HELPER.format(2))
    hidden = "import numba.core.runtime as r; kept = r.rtsys; del r.rtsys; import toy; r.rtsys = kept; "
    assert [run(tmp_path, hidden + CALL) for _ in range(2)] == [["14", "0"], ["14", "1"]]
