"""Send jobs to a Dask distributed cluster, and spread a large volume's slabs over its workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gadgets.jobs import Job, Outcome
from recon.errors import InputError
from recon.problem import slab_map

CONNECT_SECONDS = 10


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("The scheduler setting needs Dask; install phasecycle with its cluster extra.") from None
        try:
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at {address!r}; start one, or leave the setting out."
            ) from None
        try:
            self.client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            self.client.close()
            raise InputError(
                f"The Dask scheduler at {address!r} has no workers; start one with `dask worker`."
            ) from None

    def submit(self, job: Job) -> Any:
        # The job travels inside its task, so the scheduler can rerun it when a worker dies.
        return self.client.submit(_Task(job), pure=False)

    def close(self) -> None:
        self.client.close()


class _Task:
    """Opaque to Dask, which would otherwise walk through the job's dataclasses."""

    def __init__(self, work: Any) -> None:
        self.work = work

    def __call__(self) -> Outcome:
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
