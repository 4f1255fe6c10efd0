"""What travels to a Dask worker and back. A large volume's slabs go on from there to other workers."""

import inspect
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import cycle
from typing import Any

from gadgets.version import VERSION
from recon.errors import InputError
from recon.problem import slab_map

OTHER_VERSION = "Not all Dask workers have phasecycle {}; install it on each, and restart them."


class _Task:
    """Opaque to Dask, which would otherwise walk through the job's dataclasses."""

    def __init__(self, work: Any) -> None:
        self.work, self.version = work, VERSION


def submit_task(client: Any, work: Any, worker: str) -> Any:
    """Dask's future of `work.run()`. The samples go ahead to a worker, as the scheduler would keep a task's own."""
    (placed,) = client.scatter([_Task(work)], workers=[worker], hash=False, direct=False)
    return client.submit(_run, placed, pure=False, workers=[worker], allow_other_workers=True)


def workers_of(client: Any) -> dict[str, Any]:
    """Newer schedulers list only five, unless they are asked for all."""
    takes_count = "n_workers" in inspect.signature(client.scheduler_info).parameters
    return dict(client.sync(client.scheduler.identity, **{"n_workers": -1} if takes_count else {})["workers"])


def _run(task: _Task) -> Any:
    """Each task checks the version, since a worker may join at any time."""
    if task.version != VERSION:
        raise InputError(OTHER_VERSION.format(task.version))
    token = slab_map.set(_spread_slabs)
    try:
        return task.work.run()
    finally:
        slab_map.reset(token)


def _spread_slabs(_: Callable[[Any], Any], slabs: Iterable[Any]) -> Iterator[Any]:
    from distributed import worker_client

    with worker_client() as client:
        running: deque[Any] = deque()
        workers = [name for name, one in workers_of(client).items() if one["status"] == "running"]
        for slab, worker in zip(slabs, cycle(workers)):
            running.append(submit_task(client, slab, worker))
            if len(running) >= 2 * len(workers):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
