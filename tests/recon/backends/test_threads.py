import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from recon.backends import backend_of, threads
from tests.support.programs import wait_until

OVERLAPPING_JOBS = """
from concurrent.futures import ThreadPoolExecutor
import numpy, threadpoolctl
from recon.backends.threads import claim_core

def count():
    return max(library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas")

before, workers = count(), [ThreadPoolExecutor(1) for _ in range(2)]
for order in (workers, workers[::-1], workers[:1], workers[1:]):
    claims = [(worker, claim_core()) for worker in order]
    for worker, claim in claims:
        worker.submit(claim.__enter__).result()
    for worker, claim in claims:
        assert worker.submit(count).result() == 1
        worker.submit(claim.__exit__, None, None, None).result()
    assert count() == before
"""

SEARCHES_FOR_LIBRARIES = """
import threading, threadpoolctl

class Watched(threadpoolctl.ThreadpoolController):
    def __init__(self):
        threads_at_search.append(threading.active_count())
        super().__init__()

threads_at_search, threadpoolctl.ThreadpoolController = [], Watched
from phasecycle.doctor import small_reconstruction, warming
with warming("cpu", kernels=True):
    small_reconstruction("flow", "cpu")
assert threads_at_search == [1], threads_at_search
"""


def test_blas_is_serial_during_jobs_and_restored_whichever_ends_last():
    subprocess.run([sys.executable, "-c", OVERLAPPING_JOBS], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


def test_no_other_thread_runs_while_blas_is_searched_for():
    """The search can deadlock with an import, as when a scan arrives while a server warms its kernels."""
    subprocess.run([sys.executable, "-c", SEARCHES_FOR_LIBRARIES], check=True, timeout=600)


@pytest.mark.skipif(threads.CORES < 2, reason="needs two cores")
def test_a_core_that_runs_out_of_items_helps_inside_the_others():
    meeting = threading.Barrier(2)

    def outer(item):
        if item:
            wait_until(threads.idle_cores, 20)
        return threads.parallel_map(lambda _: meeting.wait(20), range(2 * item))

    assert [sorted(met) for met in threads.parallel_map(outer, [0, 1])] == [[], [0, 1]]


def test_a_failure_is_raised_and_gives_its_cores_back():
    idle = threads.idle_cores()
    for bad in range(6):
        with pytest.raises(ZeroDivisionError):
            threads.parallel_map(lambda i, bad=bad: threads.parallel_map(lambda _: 1 / (i - bad), range(3)), range(6))
        assert threads.idle_cores() == idle


@pytest.mark.parametrize(
    ("shape", "axes"), [((34, 56, 52), (1, 2)), ((1, 67, 56, 52), (-3, -2, -1)), ((3, 1, 90, 56, 27), (3, 4))]
)
def test_the_fft_rounds_alike_however_many_cores_are_idle(shape, axes, monkeypatch):
    array = np.random.default_rng(0).normal(size=(*shape, 2)).astype("f4").view("c8")[..., 0]
    results = []
    for cores in (1, 2, 3):
        monkeypatch.setattr(threads, "CORES", cores)
        results.append(backend_of(array).fft(array, axes))
    assert all(np.array_equal(result, results[0]) for result in results)
    np.testing.assert_allclose(results[0], np.fft.fftn(array, axes=axes, norm="ortho"), atol=1e-5)


AFTER_A_FORK = """
import multiprocessing, threading, time
import numpy as np, phasecycle
from recon.backends.threads import claim_core, idle_cores, job_slots
from tests.support.examples import EXAMPLES

reconstruct, kspace, _ = EXAMPLES["partial Fourier"]()

def magnitudes(_=None):
    return reconstruct(kspace).magnitude, phasecycle.reconstruct(kspace)["magnitude"], idle_cores()

def work_for_ever():
    with job_slots(), claim_core():
        time.sleep(600)

wanted = magnitudes()
for thread in set(threading.enumerate()) - {threading.current_thread()}:
    thread.join(20)
assert threading.active_count() == 1
for _ in range(2):
    threading.Thread(target=work_for_ever, daemon=True).start()
while idle_cores():
    time.sleep(0.01)
with multiprocessing.get_context("fork").Pool(1) as pool:
    np.testing.assert_equal(pool.apply_async(magnitudes).get(60), wanted)
"""


def test_no_thread_outlives_a_scan_and_a_forked_worker_works_even_while_its_parent_is_busy():
    root, environment = Path(__file__).parents[3], os.environ | {"PHASECYCLE_THREADS": "2"}
    subprocess.run([sys.executable, "-c", AFTER_A_FORK], cwd=root, env=environment, check=True, timeout=600)
