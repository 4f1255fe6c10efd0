"""Reconstruct many scans under one set of settings. A scan is repeated only if its images would differ."""

import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from gadgets.mrd.atomic import made_from
from gadgets.mrd.provenance import Provenance
from gadgets.pipeline.cluster import Cluster
from gadgets.pipeline.failures import as_input_error
from gadgets.settings import Settings, parse_settings
from phasecycle.export.destinations import Destinations
from phasecycle.export.image_files import first_record, read_header, read_images
from phasecycle.scans.inputs import Input
from phasecycle.study.changes import enrol
from phasecycle.study.folder import held, remove_scratch, set_aside
from phasecycle.study.ledger import FAILED_FOLDER, SET_ASIDE, SHEET, Ledger, ScanStatus, stamp_of
from phasecycle.study.manifest import Member, Study
from phasecycle.study.patients import Patient, patient_of
from phasecycle.study.protocols import protocol_of
from phasecycle.study.rows import DOUBTED, FAILED, OK
from recon.backends.threads import CORES
from recon.errors import InputError
from recon.findings import collect_findings, warn

SIDE_BY_SIDE = 1 / 32  # of the memory limit: raw files that run together. A scan takes several times its file
SAVE_SECONDS = 2  # between writes of the status
SAVE_SHARE = 0.05  # of the time, at most, since the status grows with the study
GROUP_COLUMN = (
    "The manifest's column `group` chooses a measurement in the file; name a column of study groups otherwise."
)
Progress = Callable[[ScanStatus, bool], None]  # a scan has ended, and whether an earlier run had finished it


@dataclass(frozen=True)
class _Task:
    scan: Input
    output: Path
    entry: ScanStatus
    member: Member
    patient: Patient
    cluster: Cluster | None

    @cached_property
    def size(self) -> int:
        return sum(path.stat().st_size for path in self.scan.paths if os.path.isfile(path))


def run_batch(
    study: Study, folder: Path, chosen: dict[str, str], jobs: int | None, progress: Progress
) -> list[ScanStatus]:
    """Write `<name>.h5` for each member, and the status and the sheet of all that the folder holds."""
    settings = parse_settings(chosen)
    inputs = [study.manifest, *(one.file for one in study.members)]
    with _cluster(settings) as cluster, held(folder) as ledger, made_from(inputs):
        patients = [patient_of(one.file, one.group) for one in study.members]
        remove_scratch(ledger)
        tasks = []
        for one, patient, entry in zip(study.members, patients, enrol(study, patients, ledger), strict=True):
            scan = Input(one.file, chosen, one.group or None, one.trajectory, one.noise, one.sequence)
            tasks.append(_Task(scan, ledger.images_of(entry.scan), entry, one, patient, cluster))
        jobs = jobs or (cluster.threads + 1 if cluster else CORES)
        _record(_outcomes(tasks, jobs, SIDE_BY_SIDE * settings.memory_limit), ledger, progress)
        from phasecycle.study.sheet import write_sheet  # Matplotlib is slow to import

        with made_from(map(ledger.images_of, ledger.entries)):
            write_sheet(folder / SHEET, list(ledger.entries.values()))
        return [ledger.entries[task.entry.scan] for task in tasks]


@contextmanager
def _cluster(settings: Settings) -> Iterator[Cluster | None]:
    """All scans share it, so that one which is down or frozen is waited for once, and told of once."""
    if not settings.scheduler:
        yield None
        return
    with closing(Cluster(settings.scheduler)) as cluster:
        if cluster.lost:
            raise InputError(f"{cluster.lost}; start the cluster, or leave the scheduler setting out.")
        yield cluster
        if cluster.lost:
            warn("cluster_lost", f"{cluster.lost}, so the batch was finished locally")


def _record(outcomes: Generator[tuple[ScanStatus, bool], None, None], ledger: Ledger, progress: Progress) -> None:
    due = time.monotonic() + SAVE_SECONDS
    try:
        with closing(outcomes):
            for entry, was_finished in outcomes:
                ledger.entries[entry.scan] = entry
                progress(entry, was_finished)
                if (start := time.monotonic()) > due:
                    ledger.save()
                    due = start + max(SAVE_SECONDS, (time.monotonic() - start) / SAVE_SHARE)
    finally:
        remove_scratch(ledger)
        ledger.save()


def _outcomes(tasks: Sequence[_Task], jobs: int, most_bytes: float) -> Generator[tuple[ScanStatus, bool], None, None]:
    """Small scans run side by side. A large one fills the cores and the memory by itself."""
    running: dict[Future[tuple[ScanStatus, bool]], _Task] = {}
    waiting = list(tasks)[::-1]
    threads = ThreadPoolExecutor(jobs, "phasecycle-scan")
    try:
        while waiting or running:
            has_room = waiting and sum(task.size for task in [waiting[-1], *running.values()]) < most_bytes
            if waiting and (not running or (has_room and len(running) < jobs)):
                running[threads.submit(_run, waiting[-1])] = waiting[-1]
                waiting.pop()
                continue
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                del running[future]
                yield future.result()
    finally:  # an interruption does not wait for the scans that it cuts short
        threads.shutdown(wait=False)


def _run(task: _Task) -> tuple[ScanStatus, bool]:
    entry = task.entry
    try:
        stamp = stamp_of(task.member.file)
        record = task.scan.provenance()
        entry = replace(entry, input_sha256=record.input_sha256, version=record.version, stamp=stamp)
        made = _record_in(task.output)
        if not (was_finished := made == record):
            _reconstruct(task, record, is_same_input=entry.is_input_of(made))
        entry = _with_findings(entry, task.output)
    except Exception as error:  # one scan's failure is no other's
        with suppress(OSError):
            set_aside(task.output, FAILED_FOLDER, ".outdated")
            set_aside(task.output.with_suffix(".incomplete.h5"), FAILED_FOLDER)
        message = str(as_input_error(error)) + (f" {GROUP_COLUMN}" if entry.group else "")
        entry = replace(entry, status=FAILED, message=message)
        was_finished = False
    hidden = partial(task.patient.hidden_in, path=task.member.file)
    return replace(entry, message=hidden(entry.message), assumptions=list(map(hidden, entry.assumptions))), was_finished


def _record_in(output: Path) -> Provenance | None:
    """As it was before the reconstruction."""
    with suppress(InputError):
        made = first_record(output)
        return made and replace(made, settings={}, adopted={})
    return None


def _reconstruct(task: _Task, record: Provenance, is_same_input: bool) -> None:
    """Only images of the same input are replaced."""
    places = Destinations(task.output, origins=[task.member.file, *task.scan.paths])
    scan = task.scan.images(record=record, cluster=task.cluster)
    with collect_findings(), made_from([task.output]), scan as (header, images):
        if not is_same_input:
            set_aside(task.output, SET_ASIDE)
        places.save(header, images)


def _with_findings(entry: ScanStatus, output: Path) -> ScanStatus:
    doubts: dict[str, None] = {}
    warnings: dict[str, None] = {}
    for number, image in enumerate(read_images(output)):
        doubts |= dict.fromkeys(image.doubts)
        warnings |= dict.fromkeys(image.warnings)
        if not number:
            entry = replace(entry, protocol=protocol_of(read_header(output), image))
    assumptions = [text for text in warnings if text not in doubts]
    return replace(entry, status=DOUBTED if doubts else OK, message=" ".join(doubts), assumptions=assumptions)
