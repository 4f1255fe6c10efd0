"""Solve a scan's jobs on threads or on a cluster, while a further thread reads on, so the scanner is not held up."""

import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

from gadgets.pipeline.budget import memory_for
from gadgets.pipeline.cluster import Cluster
from gadgets.pipeline.jobs import Job
from gadgets.pipeline.read_ahead import read_ahead
from gadgets.settings import Settings
from recon.backends.blas import serial_blas
from recon.backends.threads import CORES, job_slots
from recon.errors import InputError
from recon.findings import Finding
from recon.generics import Item
from recon.result import Result

SOLVES_SHARE = 0.6  # of the memory limit, for several at once; the rest holds readouts, and jobs that wait
WAITING_SHARE = 1 / 8  # likewise, for the k-space of jobs that wait


class Solving:
    def __init__(self, settings: Settings, cluster: Cluster | None = None) -> None:
        self.settings = settings
        self._cluster = cluster
        self._stopped = threading.Event()

    def until_stopped(self, source: Iterable[Item]) -> Iterator[Item]:
        """Jobs must be planned from this, or their reader would not let go of the source before the next is whole."""
        for item in source:
            yield item
            self._check_running()

    def results(self, jobs: Iterable[Job]) -> Generator[tuple[Job, Future[Result]], None, None]:
        """Each job in its order, without its k-space. Once this is closed, no further solve starts."""
        with serial_blas(), ExitStack() as stack:
            cluster = self._cluster
            if self.settings.scheduler and not cluster:
                cluster = stack.enter_context(closing(Cluster(self.settings.scheduler)))
            threads = ThreadPoolExecutor(max(CORES, 2 * cluster.threads if cluster else 0), "phasecycle-job")
            stack.callback(threads.shutdown, wait=False)  # a failure does not wait for solves that nobody wants

            # By application: what its first job has found. The others wait for that.
            decided: dict[str, Future[list[Finding]]] = {}

            def solve(job: Job, first: Future[list[Finding]] | None) -> Result:
                job = job.settled_by(first.result()) if first else job
                here = partial(self._run_here, job)
                return cluster.run(job.run, here) if cluster else here()

            def start(job: Job) -> tuple[Job, Future[Result], int]:
                future = threads.submit(solve, job, decided.get(job.plan.name))
                if job.plan.method.assumed and job.plan.name not in decided:
                    decided[job.plan.name] = _findings_of(future)
                return replace(job, measurements=[]), future, sum(part.kspace.data.nbytes for part in job.measurements)

            started = read_ahead(map(start, jobs), lambda entry: entry[2], WAITING_SHARE * self.settings.memory_limit)
            stack.enter_context(closing(started))
            stack.callback(self._stopped.set)
            for job, future, _ in started:
                yield job, future

    def _run_here(self, job: Job) -> Result:
        with memory_for(job.plan.nbytes, SOLVES_SHARE * self.settings.memory_limit), job_slots():
            self._check_running()
            return job.run()

    def _check_running(self) -> None:
        if self._stopped.is_set():
            raise InputError("The reconstruction was stopped.")


def _findings_of(solve: Future[Result]) -> Future[list[Finding]]:
    """None if it fails. They outlive the result, which is large."""
    findings: Future[list[Finding]] = Future()
    solve.add_done_callback(lambda done: findings.set_result([] if done.exception() else done.result().findings))
    return findings
