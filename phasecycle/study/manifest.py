"""Which raw files a study has now, and whose they are."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from phasecycle.study.patients import listed
from phasecycle.study.search import scans_under
from phasecycle.study.spreadsheets import as_on_disk, composed, read_rows
from recon.errors import InputError
from recon.findings import warn

Key = tuple[Path, str]  # a file without its links, and the measurement in it


@dataclass(frozen=True)
class Member:
    """A scan of the study."""

    file: Path
    name: str = ""  # if the manifest gives one
    group: str = ""
    noise: Path | None = None
    trajectory: Path | None = None
    sequence: Path | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    row_sha256: str = ""  # of its row in the manifest

    @cached_property
    def key(self) -> Key:
        return real_path(self.file), self.group

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.file, self.noise, self.trajectory, self.sequence) if path]


@dataclass(frozen=True)
class Study:
    members: Sequence[Member]  # those that this run is to make
    given: Sequence[Path] = ()  # the files and folders that the user has named
    manifest: Path | None = None
    rows: Sequence[Member] = ()  # all of the manifest's

    def has_lost(self, file: Path, group: str) -> bool:
        """Of an earlier scan that no member continues. Without a manifest, only the given places can tell."""
        key = real_path(file), group
        if key in self._keys:  # a member has it, under another name
            return True
        if self.manifest:
            return key not in self._listed
        if self._given.isdisjoint([file, *file.parents]):
            return False
        return not os.path.exists(file) or self._overlaps_a_member(key[0])

    def _overlaps_a_member(self, file: Path) -> bool:
        """As when a folder that was one examination has become two."""
        return file in self._around or any((folder, "") in self._keys for folder in file.parents)

    @cached_property
    def _keys(self) -> set[Key]:
        return {one.key for one in self.members}

    @cached_property
    def _listed(self) -> set[Key]:
        return {one.key for one in self.rows}

    @cached_property
    def _given(self) -> set[Path]:
        return {Path(os.path.abspath(path)) for path in self.given}

    @cached_property
    def _around(self) -> set[Path]:
        return {place for file, _ in self._keys for place in (file, *file.parents)}


def real_path(path: Path) -> Path:
    return Path(os.path.realpath(path))


def study_of(paths: Sequence[Path], manifest: Path | None, output: Path) -> Study:
    """The files, and the scans under any folders. A manifest is the whole study, of which they then choose a part."""
    files: dict[Path, Path] = {}
    passed = []
    for path in paths:
        found, others = scans_under(path, output) if path.is_dir() else ([path], [])
        for file in found:
            files.setdefault(real_path(file), file)
        passed += others
    rows = _with_whole_paths(read_manifest(manifest), list(files.values()), manifest.parent) if manifest else []
    members = _rows_under(paths, rows, files) if manifest else [Member(file) for file in files.values()]
    known = {real_path(path) for one in rows or members for path in one.paths}
    if strays := [file for real, file in files.items() if real not in known]:
        warn("not_in_manifest", f"The manifest lacks {listed(strays)}, so the study does too", "add their rows")
    if manifest:
        passed = [path for path in passed if known.isdisjoint(real_path(path).parents)]
    if passed := [path for path in passed if real_path(path) not in known]:
        warn(
            "passed_over",
            f"Images in another form than the scans', and what cannot be opened, are passed over: {listed(passed)}",
            "if they are further scans, name them too, or list them in a manifest",
        )
    if not members:
        raise InputError("There are no scans; name raw files, a folder of them, or a manifest that lists some.")
    _check_each_once(rows)
    return Study(members, paths, manifest, rows)


def read_manifest(path: Path) -> list[Member]:
    def place(cell: str) -> Path | None:
        if "\0" in cell:
            raise InputError(f"A path in {path.name!r} holds a NUL; save the file again.")
        return as_on_disk(path.parent / cell.replace("\\", "/")) if cell else None

    members = []
    for row in read_rows(path, "file"):
        checksum = hashlib.sha256(json.dumps(sorted(pair for pair in row.items() if pair[1])).encode()).hexdigest()
        if not (file := place(row.pop("file"))):
            raise InputError(f"A row of {path.name!r} names no raw file; fill the column `file` in each row.")
        noise, trajectory, sequence = (place(row.pop(key, "")) for key in ("noise", "trajectory", "sequence"))
        name = row.pop("scan", "")
        members.append(Member(file, name, row.get("group", ""), noise, trajectory, sequence, row, checksum))
    return members


def _with_whole_paths(rows: list[Member], files: list[Path], beside: Path) -> list[Member]:
    """A row may give a bare name, if only one of the files has it."""
    by_name: dict[str, list[Path]] = {}
    for file in files:
        by_name.setdefault(composed(file.name), []).append(file)

    def found(row: Member) -> Member:
        is_bare = row.file.parent == beside and not os.path.exists(row.file)
        file, *others = (is_bare and by_name.get(composed(row.file.name))) or [row.file]
        if others:
            raise InputError(f"The manifest's row may mean any of {listed([file, *others])}; give it its folders.")
        return replace(row, file=file)

    return list(map(found, rows))


def _rows_under(paths: Sequence[Path], rows: list[Member], files: Mapping[Path, Path]) -> list[Member]:
    """A row whose file is missing fails, and so stays."""
    places = {*files, *map(real_path, paths)}
    return [
        one
        for one in rows
        if not (paths and os.path.exists(one.file) and places.isdisjoint([one.key[0], *one.key[0].parents]))
    ]


def _check_each_once(rows: Sequence[Member]) -> None:
    seen: set[object] = set()
    for one in rows:
        if one.key in seen or one.name.casefold() in seen:
            twice = listed([one.file]) if one.key in seen else one.name
            raise InputError(f"The manifest lists {twice[-80:]!r} twice; keep one row.")
        seen |= {one.key, one.name.casefold() or one.key}
