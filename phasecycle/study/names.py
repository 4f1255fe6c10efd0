"""The names of a batch's scans."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path

from phasecycle.study.ledger import safe_name
from phasecycle.study.manifest import Member
from phasecycle.study.patients import Patient
from phasecycle.study.spreadsheets import composed
from recon.errors import InputError


def names_of(
    members: Sequence[Member], patients: Sequence[Patient], earlier: Mapping[int, str], taken: set[str]
) -> list[str]:
    """The manifest's, or else the `earlier` ones, by index. The others are new, and none of those is `taken`."""
    names = {index: safe_name(one.name) for index, one in enumerate(members) if one.name}
    used = {name.casefold() for name in names.values()}
    if len(used) < len(names):
        raise InputError("Two names in the manifest's column `scan` differ only in signs that no file name can hold.")
    for index, name in earlier.items():
        if index not in names and name.casefold() not in used and not patients[index].is_named_in(name):
            names[index] = name
    taken = taken | set(names.values())
    new = [index for index in range(len(members)) if index not in names]
    proposed = distinct_names([(members[index].file, members[index].group) for index in new], taken)
    numbers = numbered_names(taken | set(proposed))
    for index, name in zip(new, proposed, strict=True):
        names[index] = next(numbers) if patients[index].is_named_in(name) else name
    return [names[index] for index in range(len(members))]


def numbered_names(taken: set[str]) -> Iterator[str]:
    """In place of a patient's."""
    taken = {name.casefold() for name in taken}
    return (name for number in count(1) if (name := f"scan_{number:03d}") not in taken)


def suits(name: str, member: Member) -> bool:
    """Whether a file that has moved could still get this name. One that went from P01 to P07 must not keep it."""
    own = (_name(member.file, member.group, depth) for depth in range(len(member.file.absolute().parts)))
    return name in own or bool(re.fullmatch(r"scan_\d{3,}", name))


def _name(file: Path, group: str, depth: int) -> str:
    folders = file.absolute().parent.parts[:0:-1][:depth][::-1]
    stem = file.absolute().name if file.is_dir() else file.stem
    return safe_name(composed("_".join([*folders, stem, *filter(None, [group])])))


def distinct_names(files: Sequence[tuple[Path, str]], taken: set[str]) -> list[str]:
    """For raw files and their groups: the stem, behind as many of its folders as tell equal ones apart."""
    taken = {name.casefold() for name in taken}
    parts = [file.absolute().parent.parts[1:] for file, _ in files]
    depths = [0] * len(files)
    while True:
        names = [_name(*files[index], depth) for index, depth in enumerate(depths)]
        counts = Counter(one.casefold() for one in [*names, *taken])
        # Folders cannot part files that lie in the same one.
        places = Counter((one.casefold(), folder) for one, folder in zip(names, parts, strict=True))
        crowded = [
            index
            for index, one in enumerate(names)
            if counts[one.casefold()] > places[one.casefold(), parts[index]] and depths[index] < len(parts[index])
        ]
        if not crowded:
            break
        for index in crowded:
            depths[index] += 1
    for index, one in enumerate(names):
        numbered = (safe_name(f"{one}_{number}") if number > 1 else one for number in range(1, len(taken) + 2))
        names[index] = next(candidate for candidate in numbered if candidate.casefold() not in taken)
        taken.add(names[index].casefold())
    return names
