"""Which raw files a study has, and whose they are."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from phasecycle.readers.echo_images.source import scans_in
from phasecycle.study.ledger import LEDGER
from phasecycle.study.spreadsheets import parse_rows, read_text
from recon.errors import InputError
from recon.findings import warn

RAW_SUFFIXES = ".h5", ".hdf5", ".mrd", ".dat", ".cfl", ".npy"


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


def members_of(paths: Sequence[Path], manifest: Path | None, output: Path) -> list[Member]:
    """The files, and the raw ones under any folders. With none, all that the manifest lists."""
    listed = _read_manifest(manifest) if manifest else []
    helpers = {path.resolve() for one in listed for path in (one.noise, one.trajectory) if path}
    files = [file for path in paths for file in (_scans_under(path, output) if path.is_dir() else [path])]
    files = list({file.resolve(): file for file in files if file.resolve() not in helpers}.values())
    members = _matched(files, listed) if paths and manifest else listed or [Member(file) for file in files]
    if not members:
        raise InputError("There are no scans; name raw files, a folder of them, or a manifest that lists some.")
    seen: set[object] = set()
    for one in members:
        for key in filter(None, [(one.file.resolve(), one.group), one.name.casefold()]):
            if key in seen:
                raise InputError(f"The manifest lists {(one.name or str(one.file))[-80:]!r} twice; keep one row.")
            seen.add(key)
    return members


def _scans_under(folder: Path, output: Path) -> list[Path]:
    return list(_raw_files(folder, output)) or scans_in(folder)


def _raw_files(folder: Path, output: Path) -> Iterable[Path]:
    """Without the images of this or any other batch."""
    batches = {output.resolve(), *(ledger.parent.resolve() for ledger in folder.rglob(LEDGER))} - {folder.resolve()}
    for file in sorted(folder.rglob("[!.]*")):
        if file.suffix.lower() in RAW_SUFFIXES and file.is_file() and not batches & set(file.resolve().parents):
            yield file


def _read_manifest(path: Path) -> list[Member]:
    def place(cell: str) -> Path | None:
        return path.parent / cell.replace("\\", "/") if cell else None

    members = []
    for row in parse_rows(read_text(path), path.name):
        if not (file := place(row.pop("file", ""))):
            raise InputError(f"A row of {path.name!r} names no raw file; give it a column `file`, filled in each row.")
        noise, trajectory, sequence = (place(row.pop(key, "")) for key in ("noise", "trajectory", "sequence"))
        members.append(Member(file, row.pop("scan", ""), row.pop("group", ""), noise, trajectory, sequence, row))
    return members


def _matched(files: list[Path], listed: list[Member]) -> list[Member]:
    """The rows of these files, and then the files without a row. A row whose file is missing fails, and so stays."""
    given = {file.resolve() for file in files}
    known = {one.file.resolve() for one in listed}
    if strays := [file for file in files if file.resolve() not in known]:
        warn("not_in_manifest", f"The manifest lacks {', '.join(str(file) for file in strays[:8])}")
    return [one for one in listed if one.file.resolve() in given or not one.file.exists()] + [*map(Member, strays)]
