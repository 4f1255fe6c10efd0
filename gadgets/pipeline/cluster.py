"""Send jobs to a Dask distributed cluster. Whatever it fails to deliver in time, this host makes."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

from gadgets.pipeline.jobs import Job
from gadgets.pipeline.tasks import OTHER_VERSION, submit_task, workers_of
from gadgets.version import VERSION
from recon.backends.threads import CORES
from recon.errors import InputError
from recon.findings import Finding
from recon.result import Result

CONNECT_SECONDS = 10  # time for a worker to restart, and little for an operator to wait
TRANSFER_SECONDS = 120  # for a job or its images, even over a slow link
JOB_SECONDS = 3600  # on a worker that is otherwise alive; no scan takes nearly as long
POLL_SECONDS = 1  # how late a lost cluster may be noticed
SILENT_SECONDS = 5  # a worker reports twice a second, unless it is frozen or Python is held up
ATTEMPTS = 2  # a job's data die with the worker that holds them
Value = TypeVar("Value")
_placed: list[str] = []  # the worker of each job that is under way, for all of this process's scans
_placing = threading.Lock()


class _UnansweredError(Exception):
    """Why the cluster is given up, as a clause."""


class Cluster:
    def __init__(self, address: str, locally: Callable[[Job], Result] = Job.run) -> None:
        """`locally` runs a job on this host."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError("The scheduler setting needs Dask; install phasecycle with its cluster extra.") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs a traceback for every lost connection
        self.locally, self.lost = locally, ""  # why, once it is
        self.client: Any = None
        self.workers: dict[str, int] = {}  # the threads of each that answers
        self._reports: dict[str, tuple[float, float]] = {}  # a worker's latest, by the scheduler's clock and by ours
        self._relied_on: set[str] = set()  # those that may hold this scan's data
        self._checked, self._well, self._lock = 0.0, time.monotonic(), threading.Lock()
        try:
            self.client = _within(2 * CONNECT_SECONDS, Client, address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception:
            self.lost = f"No Dask scheduler answers at {address[:60]!r}"
        while self._is_alive() and not self.workers:
            time.sleep(POLL_SECONDS)
        self._watchers = ThreadPoolExecutor(max(2 * sum(self.workers.values()), CORES), "phasecycle-remote")

    def submit(self, job: Job) -> Future[Result]:
        return self._watchers.submit(self._anywhere, job)

    def _anywhere(self, job: Job) -> Result:
        try:
            return self._remotely(job)
        except _UnansweredError as why:
            finding = Finding("assumption", "cluster_lost", f"{why}, so the scan was finished locally")
        outcome = self.locally(job)
        outcome.findings.append(finding)
        return outcome

    def _remotely(self, job: Job) -> Result:
        for _ in range(ATTEMPTS):
            remote, worker = None, self._idlest()
            try:
                remote = self._call(submit_task, self.client, job, worker)
                self._wait_for(remote)
                return self._call(remote.result)  # type: ignore[no-any-return]
            except ModuleNotFoundError as error:  # it has none, or one too old to check
                raise InputError(OTHER_VERSION.format(VERSION)) from error
            except _UnansweredError:
                raise
            except Exception as error:  # Dask's errors for a lost peer are of many kinds
                if remote and remote.status == "error" and not type(error).__module__.startswith("distributed"):
                    raise  # the job's own
            finally:
                _placed.remove(worker)
                if remote:
                    remote.release()
            time.sleep(2 * POLL_SECONDS)
        raise _UnansweredError(self.lost or "A job twice ended its Dask worker, or was lost with it")

    def _idlest(self) -> str:
        while self._is_alive():
            with _placing:
                if workers := self.workers:
                    _placed.append(worker := min(workers, key=lambda name: _placed.count(name) / workers[name]))
                    return worker
            time.sleep(POLL_SECONDS)
        raise _UnansweredError(self.lost)

    def _wait_for(self, remote: Any) -> None:
        ended, deadline = threading.Event(), time.monotonic() + JOB_SECONDS
        remote.add_done_callback(lambda _: ended.set())
        while not ended.wait(POLL_SECONDS):
            if time.monotonic() > deadline or not self._is_alive():
                raise _UnansweredError(self.lost or "A Dask worker outlasted the time limit of a job")

    def _call(self, function: Callable[..., Value], *arguments: Any) -> Value:
        """It may wait on a worker, so the cluster is watched meanwhile."""
        if not self._is_alive():
            raise _UnansweredError(self.lost)
        call, deadline = _started(function, *arguments), time.monotonic() + TRANSFER_SECONDS
        while not wait([call], POLL_SECONDS).done:
            if time.monotonic() > deadline or not self._is_alive():
                raise _UnansweredError(self.lost or "A transfer to or from the Dask cluster stalled")
        return call.result()

    def _is_alive(self) -> bool:
        with self._lock:
            if not self.lost and time.monotonic() > self._checked + POLL_SECONDS:
                fault, self._checked = self._fault(), time.monotonic()
                self._well = self._well if fault else self._checked
                self.lost = fault if self._checked - self._well > CONNECT_SECONDS else ""
            return not self.lost

    def _fault(self) -> str:
        """A worker that is frozen, or paused for its memory, stays listed, and keeps its tasks."""
        try:
            listed, tasks = _within(CONNECT_SECONDS, lambda: (workers_of(self.client), self.client.processing()))
        except Exception:
            return "The Dask scheduler does not answer"
        now, newest = time.monotonic(), max((one["last_seen"] for one in listed.values()), default=0)
        for name, one in listed.items():
            if self._reports.get(name, (None,))[0] != one["last_seen"]:
                self._reports[name] = one["last_seen"], now - (newest - one["last_seen"])
        self._relied_on |= self.workers.keys()
        self.workers = {
            name: one["nthreads"]
            for name, one in listed.items()
            if one["status"] == "running" and now - self._reports[name][1] < SILENT_SECONDS
        }
        if not self.workers:
            return "The Dask cluster has no worker that answers"
        is_stuck = any(name in self._relied_on or tasks.get(name) for name in listed.keys() - self.workers.keys())
        return "A Dask worker is frozen, or paused for lack of memory" * is_stuck

    def close(self) -> None:
        self.lost = self.lost or "The scan has ended"
        self._watchers.shutdown(wait=False)
        with suppress(Exception):
            _within(CONNECT_SECONDS, self.client.close, timeout=2)


def _within(seconds: float, function: Callable[..., Value], *arguments: Any, **keywords: Any) -> Value:
    """Few of Dask's calls have a time limit."""
    return _started(function, *arguments, **keywords).result(seconds)


def _started(function: Callable[..., Value], *arguments: Any, **keywords: Any) -> Future[Value]:
    """On a thread that the process need not wait for."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(function(*arguments, **keywords))
        except BaseException as error:  # a cancelled call raises one that is no Exception
            future.set_exception(error if isinstance(error, Exception) else ConnectionError())

    threading.Thread(target=run, name="phasecycle-dask", daemon=True).start()
    return future
