"""Send jobs to a Dask distributed cluster, which places and retries them. What it fails to deliver, this host makes."""

import logging
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

from gadgets.pipeline.tasks import OTHER_VERSION, submit_task
from gadgets.version import VERSION
from recon.errors import InputError
from recon.findings import Finding
from recon.generics import Value
from recon.result import Result

ANSWER_SECONDS = 10  # time for a worker to restart, and little for an operator to wait
POLL_SECONDS = 5  # between questions to the cluster, while a job is out
JOB_SECONDS = 3600  # on a cluster that answers; no scan takes nearly as long


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("The scheduler setting needs Dask; install phasecycle with its cluster extra.") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs a traceback for every lost connection
        warnings.filterwarnings("ignore", "Sending large graph")  # the scheduler needs the samples, to retry a job
        self.lost = f"No Dask scheduler answers at {address[:60]!r}"  # why it is given up; empty while it is in use
        self.threads = 0
        with suppress(Exception):  # Dask's errors for an absent peer are of many kinds
            self.client = _within(2 * ANSWER_SECONDS, Client, address, timeout=ANSWER_SECONDS, set_as_default=False)
            self.lost = "The Dask cluster has no worker"
            _within(2 * ANSWER_SECONDS, self.client.wait_for_workers, 1, timeout=ANSWER_SECONDS)
            self.threads = sum(_within(ANSWER_SECONDS, self.client.nthreads).values())
            self.lost = ""

    def run(self, work: Callable[[], Result], on_this_host: Callable[[], Result]) -> Result:
        """The result of `work`, or else of the other, with a warning."""
        outcome = None if self.lost else _started(self._fetch, work)
        if outcome and self._ends_in_time(outcome) and (result := outcome.result()) is not None:
            return result
        why = self.lost or "A job kept ending its Dask worker, or was lost with the scheduler"
        result = on_this_host()
        result.findings.append(Finding("assumption", "cluster_lost", f"{why}, so the scan was finished locally"))
        return result

    def _fetch(self, work: Callable[[], Result]) -> Result | None:
        """None if Dask has lost the job. The job's own error is raised."""
        remote = None
        try:
            remote = submit_task(self.client, work)
            return remote.result()  # type: ignore[no-any-return]
        except ModuleNotFoundError as error:  # the worker has no phasecycle to check
            raise InputError(OTHER_VERSION.format(VERSION)) from error
        except BaseException as error:  # a cancelled job raises one that is no Exception
            if remote and remote.status == "error" and not type(error).__module__.startswith("distributed"):
                raise
            return None

    def _ends_in_time(self, outcome: Future[Any]) -> bool:
        """If not, the cluster is given up. Dask itself would wait for ever on one that is frozen or has no worker."""
        deadline = time.monotonic() + JOB_SECONDS
        while not self.lost and not wait([outcome], POLL_SECONDS).done:
            overdue = "A Dask worker outlasted the time limit of a job" if time.monotonic() > deadline else ""
            self.lost = overdue or self._fault() or self.lost
        return outcome.done()

    def _fault(self) -> str:
        try:
            workers = _within(ANSWER_SECONDS, self.client.run, _state_of, on_error="ignore").values()
        except Exception:
            return "The Dask scheduler or one of its workers does not answer"
        if any(has_tasks and not is_running for is_running, has_tasks in workers):
            return "A Dask worker is paused for lack of memory"
        return "" if any(is_running for is_running, _ in workers) else "The Dask cluster has no worker that runs"

    def close(self) -> None:
        self.lost = self.lost or "The scan has ended"
        with suppress(Exception):
            _within(ANSWER_SECONDS, self.client.close, timeout=2)


def _state_of(dask_worker: Any) -> tuple[bool, bool]:
    """Whether it runs, and whether tasks wait on it."""
    return dask_worker.status.name == "running", bool(dask_worker.state.ready)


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
