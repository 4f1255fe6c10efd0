"""Bring a batch's folder into line with the study as it is now, before anything is reconstructed."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from phasecycle.scans.inputs import Input
from phasecycle.study.folder import check_only_ours, set_aside
from phasecycle.study.ledger import SET_ASIDE, Ledger, ScanStatus, stamp_of
from phasecycle.study.manifest import Member, Study, real_path
from phasecycle.study.names import names_of, suits
from phasecycle.study.patients import Patient
from recon.errors import InputError
from recon.findings import warn


def enrol(study: Study, patients: Sequence[Patient], ledger: Ledger) -> list[ScanStatus]:
    """An entry for each member, which waits. Scans that have left go, and the images of renamed ones follow them."""
    members = study.members
    earlier, kept_names = _earlier_entries(members, ledger)
    continued = {entry.scan for entry in earlier.values()}
    others = {name: entry for name, entry in ledger.entries.items() if name not in continued}
    staying = {name for name, one in others.items() if not study.has_lost(ledger.absolute(one.file), one.group)}
    names = names_of(members, patients, kept_names, staying)
    given = {name.casefold() for name in names}
    staying = {name for name in staying if name.casefold() not in given}  # the manifest has passed its name on
    inputs = [path for one in [*members, *study.rows] for path in one.paths]
    check_only_ours(ledger, names, set(map(real_path, filter(None, [*inputs, study.manifest]))))

    left = sorted(others.keys() - staying)
    for name in left:
        set_aside(ledger.images_of(name), SET_ASIDE)
    if left:
        warn("scans_left", f"These have left the study, and any images are in {SET_ASIDE}/: {', '.join(left)}")
    for index, entry in earlier.items():
        _follow(ledger, entry.scan, names[index])

    entries = []
    for index, (one, name) in enumerate(zip(members, names, strict=True)):
        file = ledger.relative(one.file)
        entry = ScanStatus(scan=name, labels=one.labels, file=file, group=one.group, row_sha256=one.row_sha256)
        if before := earlier.get(index):  # by which a later run knows a file that has moved
            entry = replace(entry, input_sha256=before.input_sha256, stamp=before.stamp)
        if before and not study.manifest:
            entry = replace(entry, labels=before.labels, row_sha256=before.row_sha256)
        entries.append(replace(entry, names_patient=patients[index].is_named_in(file)))
    ledger.entries = {name: others[name] for name in staying} | {entry.scan: entry for entry in entries}
    ledger.manifest = study.manifest or ledger.manifest
    ledger.save()
    return entries


def _earlier_entries(members: Sequence[Member], ledger: Ledger) -> tuple[dict[int, ScanStatus], dict[int, str]]:
    """By a member's index: the entry of its file, or of the same bytes elsewhere, and that name if it still suits."""
    by_file = {(real_path(ledger.absolute(entry.file)), entry.group): entry for entry in ledger.entries.values()}
    earlier = {index: by_file.pop(one.key) for index, one in enumerate(members) if one.key in by_file}
    names = {index: entry.scan for index, entry in earlier.items()}
    by_content = {(entry.input_sha256, entry.group): entry for entry in by_file.values() if entry.input_sha256}
    sizes = {entry.stamp[0] if entry.stamp else None for entry in by_content.values()}  # they spare most checksums
    for index, one in enumerate(members):
        if index in earlier or not by_content or not os.path.exists(one.file):
            continue
        with suppress(InputError, OSError, KeyError):  # a file that cannot be read will say so itself
            if sizes & {None, stamp_of(one.file)[0]}:
                earlier[index] = by_content.pop((Input(one.file).provenance().input_sha256, one.group))
                names |= {index: earlier[index].scan} if suits(earlier[index].scan, one) else {}
    return earlier, names


def _follow(ledger: Ledger, old: str, new: str) -> None:
    """Where scans have swapped their names, one set of images must make room, and is made again."""
    source = ledger.images_of(old)
    if old == new or not source.exists():
        return
    if ledger.images_of(new).exists():
        set_aside(source, SET_ASIDE)
    else:
        source.rename(ledger.images_of(new))
