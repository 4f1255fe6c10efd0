"""What travels to a Dask worker and back. A large volume's slabs go on from there to other workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from gadgets.version import VERSION
from recon.errors import InputError
from recon.problem import slab_map

OTHER_VERSION = "Not all Dask workers have phasecycle {}; install it on each, and restart them."


class _Task:
    """Opaque to Dask, which would otherwise walk through the job's dataclasses."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.work = work
        self.version = VERSION


def submit_task(client: Any, work: Callable[[], Any]) -> Any:
    """Dask's future of `work()`. If its worker dies, the scheduler gives it to another."""
    return client.submit(_run, _Task(work), pure=False)


def _run(task: _Task) -> Any:
    """Each task checks the version, since a worker may join at any time."""
    if task.version != VERSION:
        raise InputError(OTHER_VERSION.format(task.version))
    token = slab_map.set(_spread_slabs)
    try:
        return task.work()
    finally:
        slab_map.reset(token)


def _spread_slabs(_: Callable[[Any], Any], slabs: Iterable[Any]) -> Iterator[Any]:
    from distributed import worker_client

    with worker_client() as client:
        running: deque[Any] = deque()
        most_running = 2 * len(client.nthreads())
        for slab in slabs:
            running.append(submit_task(client, slab.run))
            if len(running) >= most_running:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
