"""Send jobs to a Dask distributed cluster, and spread a large volume's slabs over its workers."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from gadgets.pipeline.jobs import Job
from gadgets.version import VERSION
from recon.errors import InputError
from recon.findings import Finding
from recon.problem import slab_map
from recon.result import Result

CONNECT_SECONDS = 10  # time for a worker to restart, and little for an operator to wait
POLL_SECONDS = 1  # how late a lost cluster may be noticed
TIMEOUTS = TimeoutError, asyncio.TimeoutError  # one class from Python 3.11 on
LOST_CLUSTER = Finding(
    "assumption", "cluster_lost", "The Dask cluster lost its scheduler or its workers, so the scan was finished locally"
)


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("The scheduler setting needs Dask; install phasecycle with its cluster extra.") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it logs a traceback for every lost connection
        self._lost = False
        try:
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at {address[:60]!r}; start one, or leave the setting out."
            ) from None
        try:
            self.client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TIMEOUTS:
            self.client.close()
            raise InputError(
                f"The Dask scheduler at {address[:60]!r} has no workers; start one with `dask worker`."
            ) from None
        versions = self.client.run(resolve_name, "gadgets.version:VERSION", on_error="return")
        if any(version != VERSION for version in versions.values()):
            self.client.close()
            raise InputError(f"Not all Dask workers have phasecycle {VERSION}; install it on each, and restart them.")

    def submit(self, job: Job) -> "_Remote":
        future = None
        if not self._lost:
            with suppress(Exception):  # Dask's errors for a lost scheduler are of many kinds
                # The job travels inside its task, so the scheduler can rerun it when a worker dies.
                future = self.client.submit(_Task(job), pure=False)
        return _Remote(self, job, future)

    def outcome_of(self, future: Any) -> Result | None:
        """None once the cluster cannot deliver: its scheduler is gone, or it has been without workers for a while."""
        last_seen = time.monotonic()
        while future is not None and (not self._lost or future.status == "finished"):
            try:
                outcome: Result = future.result(POLL_SECONDS)
                return outcome
            except (Exception, asyncio.CancelledError) as error:
                if future.status == "error" and not type(error).__module__.startswith("distributed"):
                    raise  # the job's own
                last_seen = time.monotonic() if self._has_workers() else last_seen
                if not isinstance(error, TIMEOUTS) or time.monotonic() - last_seen > CONNECT_SECONDS:
                    break
        self._lost = True
        return None

    def _has_workers(self) -> bool:
        try:
            return bool(self.client.status == "running" and self.client.nthreads(callback_timeout=CONNECT_SECONDS))
        except Exception:
            return False

    def close(self) -> None:
        with suppress(Exception):
            self.client.close(timeout=2)


@dataclass
class _Remote:
    """A future that falls back on this host."""

    cluster: Cluster
    job: Job
    future: Any

    def result(self) -> Result:
        if outcome := self.cluster.outcome_of(self.future):
            return outcome
        outcome = self.job.run()
        outcome.findings.append(LOST_CLUSTER)
        return outcome

    def cancel(self) -> None:
        with suppress(Exception):
            self.future.cancel()


class _Task:
    """Opaque to Dask, which would otherwise walk through the job's dataclasses."""

    def __init__(self, work: Any) -> None:
        self.work = work

    def __call__(self) -> Result:
        token = slab_map.set(_spread_slabs)
        try:
            return self.work.run()
        finally:
            slab_map.reset(token)


def _spread_slabs(_: Callable[[Any], Any], slabs: Iterable[Any]) -> Iterator[Any]:
    from distributed import worker_client

    with worker_client() as client:
        running: deque[Any] = deque()
        most = 2 * len(client.nthreads())
        for slab in slabs:
            running.append(client.submit(_Task(slab), pure=False))
            if len(running) >= most:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
