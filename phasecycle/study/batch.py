"""Reconstruct many scans under one set of settings. A scan is repeated only if its images would differ."""

import glob
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from gadgets.mrd.atomic import scratch_stem
from gadgets.mrd.provenance import Provenance
from gadgets.pipeline.cluster import Cluster
from gadgets.pipeline.failures import as_input_error
from gadgets.settings import Settings, parse_settings
from phasecycle.export.destinations import Destinations
from phasecycle.export.image_files import holds_readouts, read_header, read_images
from phasecycle.export.paths import check_outputs
from phasecycle.scans.inputs import Input
from phasecycle.study.ledger import Ledger, ScanStatus, distinct_names, safe_name
from phasecycle.study.manifest import Member
from phasecycle.study.protocols import protocol_of
from phasecycle.study.rows import DOUBTED, FAILED, OK
from recon.backends.threads import CORES
from recon.errors import InputError
from recon.findings import collect_findings

SHEET = "sheet.html"
FAILED_FOLDER = "failed"
SIDE_BY_SIDE = 1 / 32  # of the memory limit: raw files that run together. A scan takes several times its file
SAVE_SECONDS = 2  # between writes of the status, which grows with the study
Progress = Callable[[ScanStatus, bool], None]  # a scan has ended, and whether an earlier run had finished it


@dataclass(frozen=True)
class _Task:
    scan: Input
    output: Path
    entry: ScanStatus

    @property
    def size(self) -> int:
        return sum(path.stat().st_size for path in self.scan.paths if path.is_file())


def run_batch(
    members: Sequence[Member], folder: Path, chosen: dict[str, str], jobs: int | None, progress: Progress
) -> list[ScanStatus]:
    """Write `<name>.h5` for each, and the status and the sheet of all that the folder holds."""
    settings = parse_settings(chosen)
    jobs = _usual_jobs(settings, jobs)
    check_outputs([], [], [folder])
    ledger = Ledger(folder)
    tasks = _tasks(members, ledger, chosen)
    ledger.entries |= {task.entry.scan: task.entry for task in tasks}
    ledger.save()
    saved = time.monotonic()
    try:
        with closing(_outcomes(tasks, jobs, SIDE_BY_SIDE * settings.memory_limit)) as outcomes:
            for entry, was_finished in outcomes:
                ledger.entries[entry.scan] = entry
                progress(entry, was_finished)
                if time.monotonic() - saved > SAVE_SECONDS:
                    ledger.save()
                    saved = time.monotonic()
    finally:
        ledger.save()
    from phasecycle.study.sheet import write_sheet  # Matplotlib is slow to import

    write_sheet(folder / SHEET, list(ledger.entries.values()))
    return [ledger.entries[task.entry.scan] for task in tasks]


def _usual_jobs(settings: Settings, jobs: int | None) -> int:
    """One for each core, here or on the cluster. A cluster that is down is told of once, and not for every scan."""
    if not settings.scheduler:
        return jobs or CORES

    with closing(Cluster(settings.scheduler)) as cluster:
        if cluster.lost:
            raise InputError(f"{cluster.lost}; start the cluster, or leave the scheduler setting out.")
        return jobs or cluster.threads + 1


def _tasks(members: Sequence[Member], ledger: Ledger, chosen: dict[str, str]) -> list[_Task]:
    names = _names(members, ledger)
    tasks = []
    inputs = {path.resolve() for one in members for path in (one.file, one.noise, one.trajectory) if path}
    for one, name in zip(members, names, strict=True):
        output = ledger.folder / f"{name}.h5"
        if output.resolve() in inputs or _is_raw(output):
            raise InputError(f"{str(output)!r} is raw data, which the images would replace; choose another folder.")
        labels = one.labels or (ledger.entries[name].labels if name in ledger.entries else {})
        entry = ScanStatus(scan=name, labels=labels, file=ledger.relative(one.file), group=one.group)
        tasks.append(
            _Task(Input(one.file, chosen, one.group or None, one.trajectory, one.noise, one.sequence), output, entry)
        )
    return tasks


def _is_raw(path: Path) -> bool:
    with suppress(InputError):
        read_header(path)
        return holds_readouts(path)
    return False


def _names(members: Sequence[Member], ledger: Ledger) -> list[str]:
    """The manifest's, or those of an earlier run, also if the file has moved since. The others are new."""
    earlier = {(entry.file, entry.group): name for name, entry in ledger.entries.items()}
    moved = {
        (entry.input_sha256, entry.group): name
        for name, entry in ledger.entries.items()
        if entry.input_sha256 and not (ledger.folder / entry.file).exists()
    }
    names = {index: safe_name(one.name) for index, one in enumerate(members) if one.name}
    if len({name.casefold() for name in names.values()}) < len(names):
        raise InputError("Two names in the manifest's column `scan` differ only in signs that no file name can hold.")
    for index, one in enumerate(members):
        name = earlier.get((ledger.relative(one.file), one.group))
        if not name and moved and one.file.exists():
            with suppress(InputError):  # the scan itself will say so
                name = moved.get((Input(one.file).provenance().input_sha256, one.group))
        if name and index not in names and name not in names.values():
            names[index] = name
    new = [index for index in range(len(members)) if index not in names]
    files = [(members[index].file, members[index].group) for index in new]
    names |= zip(new, distinct_names(files, {*ledger.entries, *names.values()}), strict=True)
    return [names[index] for index in range(len(members))]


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
        for task in running.values():
            _remove_scratch(task.output)


def _run(task: _Task) -> tuple[ScanStatus, bool]:
    entry = task.entry
    try:
        record = task.scan.provenance()
        entry = replace(entry, input_sha256=record.input_sha256, version=record.version)
        if not (was_finished := _is_finished(task.output, record)):
            _reconstruct(task, record)
        return _with_findings(entry, task.output), was_finished
    except Exception as error:  # one scan's failure is no other's
        return replace(entry, status=FAILED, message=str(as_input_error(error))), False


def _is_finished(output: Path, wanted: Provenance) -> bool:
    """A file gets its name only once it is whole, so its first image speaks for it."""
    with suppress(InputError), closing(read_images(output)) as images:
        made = next((image.provenance for image in images), None)
        return bool(made and replace(made, settings={}) == wanted)
    return False


def _reconstruct(task: _Task, record: Provenance) -> None:
    """What a failed scan leaves, and any earlier images that it outdates, go where no table will take them."""
    output = task.output
    aside = task.output.parent / FAILED_FOLDER
    _remove_scratch(output)
    try:
        with collect_findings(), task.scan.images(record=record) as (header, images):
            Destinations(output).save(header, images)
    except Exception:
        for path, kind in ((output, "outdated"), (output.with_suffix(".incomplete.h5"), "incomplete")):
            if path.is_file():
                aside.mkdir(exist_ok=True)
                path.replace(aside / f"{output.stem}.{kind}.h5")
        raise


def _remove_scratch(output: Path) -> None:
    for scratch in output.parent.glob(f"{glob.escape(scratch_stem(output))}.????????.part.h5"):
        scratch.unlink(missing_ok=True)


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
