"""A real Dask scheduler and two worker processes on loopback."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster, Status

import phasecycle
from gadgets.mrd.header import Header
from gadgets.pipeline.cluster import Cluster
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from recon import InputError
from tests.support.arrays import blobs, scattered, with_phase
from tests.support.programs import free_port, wait_until
from tests.support.shots import acquire_shots, spokes, stacked
from tests.support.streams import Images, acquire, settings_of, several_slices


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.slow
def test_a_batch_shares_its_scans_out_and_is_finished_for_any_host(client, tmp_path):
    raw, before = [several_slices(1).write(tmp_path / f"{name}.h5") for name in "abcdef"], tasks_done(client)
    phasecycle.batch(raw, tmp_path / "out", scheduler=client.scheduler.address)
    assert sum(tasks_done(client).values()) >= sum(before.values()) + len(raw)
    made = (tmp_path / "out" / "a.h5").stat().st_mtime_ns
    assert {scan.status for scan in phasecycle.batch(raw, tmp_path / "out")} == {"ok"}
    assert (tmp_path / "out" / "a.h5").stat().st_mtime_ns == made


@pytest.mark.slow
def test_slices_and_slabs_equal_the_local_ones(client):
    volume = acquire(with_phase(blobs((16, 20, 48))), scattered((16, 20), 0.5, 10))
    stars = acquire_shots(with_phase(blobs((40, 16, 16))), stacked(spokes(20, (16, 16)), 40), stack=True)
    cut = {"working_memory_gib": 0.001}
    for stream, settings in ((several_slices(6), {}), (volume, cut), (stars, cut)):
        before = tasks_done(client)
        np.testing.assert_array_equal(
            stream.reconstruct(scheduler=client.scheduler.address, **settings).volume(),
            stream.reconstruct(**settings).volume(),
        )
        assert all(count > before[worker] for worker, count in tasks_done(client).items())


@pytest.mark.slow
def test_a_worker_killed_part_way_loses_nothing(client):
    stream, slow = several_slices(8), {"max_iterations": 400, "tolerance": 0}
    images = Pipeline(
        Planner(Header(stream.xml.encode()), settings_of(scheduler=client.scheduler.address, device="cpu", **slow))
    ).images(stream.readouts())
    first, processes = next(images), client.run(os.getpid)
    busy = wait_until(lambda: [worker for worker, tasks in client.processing().items() if tasks], 10)
    os.kill(processes[busy[0]], signal.SIGKILL)
    np.testing.assert_array_equal(Images([first, *images]).volume(), stream.reconstruct(**slow).volume())


def test_an_absent_or_silent_scheduler_is_named_and_costs_no_scan(monkeypatch):
    monkeypatch.setattr("gadgets.pipeline.cluster.ANSWER_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port in (free_port(), silent.getsockname()[1]):
            assert "No Dask scheduler" in several_slices(1).reconstruct(scheduler=f"tcp://127.0.0.1:{port}").warnings


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["worker", "scheduler"])
@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_scan_is_finished_locally_when_the_cluster_dies_or_freezes(victim, blow, monkeypatch, capfd):
    monkeypatch.setattr("gadgets.pipeline.cluster.ANSWER_SECONDS", 3)
    stream, port, dask = several_slices(3), free_port(), [sys.executable, "-m", "distributed.cli.dask_{}"]
    address, quiet = f"tcp://127.0.0.1:{port}", {"stderr": subprocess.DEVNULL}
    words = {
        "scheduler": [
            "--host",
            "127.0.0.1",
            "--port",
            str(port),
            "--dashboard-address",
            "127.0.0.1:0",
            "--no-dashboard",
        ],
        "worker": [address, "--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--nthreads", "1"],
    }
    processes = {name: subprocess.Popen([word.format(name) for word in dask] + words[name], **quiet) for name in words}

    def readouts():
        processes[victim].send_signal(blow)
        yield from stream.readouts()

    try:
        with Client(address, timeout=60) as watcher:
            watcher.wait_for_workers(1, 60)
        images = Images(
            Pipeline(Planner(Header(stream.xml.encode()), settings_of(scheduler=address, device="cpu"))).images(
                readouts()
            )
        )
    finally:
        for process in processes.values():
            process.kill()
            process.wait()
    np.testing.assert_array_equal(images.volume(), stream.reconstruct().volume())
    assert "finished locally" in images.warnings
    assert "Traceback" not in capfd.readouterr().err


def test_a_jobs_own_error_is_no_lost_cluster(client):
    with closing(Cluster(client.scheduler.address)) as cluster:
        with pytest.raises(ZeroDivisionError):
            cluster.run(partial(divmod, 1, 0), None)
        assert cluster.run(partial(np.sum, np.ones(2_000_000)), None) == 2e6


@pytest.mark.slow
def test_a_job_that_kills_its_workers_is_finished_locally(client):
    with closing(Cluster(client.scheduler.address)) as cluster:
        (finding,) = cluster.run(partial(os._exit, 1), lambda: SimpleNamespace(findings=[])).findings
    assert "kept ending its Dask worker" in finding.text
    client.wait_for_workers(2, 60)


@pytest.mark.slow
def test_a_paused_worker_is_passed_over(client):
    def set_status(dask_worker, name):
        dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume at once
        dask_worker.status = Status[name]

    paused, other = client.nthreads()
    client.run(set_status, name="paused", workers=[paused])
    try:
        wait_until(lambda: client.scheduler_info()["workers"][paused]["status"] == "paused")
        before = tasks_done(client)
        assert not several_slices(2).reconstruct(scheduler=client.scheduler.address).warnings
        assert tasks_done(client)[other] == before[other] + 2
    finally:
        client.run(set_status, name="running", workers=[paused])


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr("gadgets.pipeline.tasks.VERSION", "0.0.1")
    with pytest.raises(InputError, match="Not all Dask workers"):
        several_slices(1).reconstruct(scheduler=client.scheduler.address)
