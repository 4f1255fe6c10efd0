"""The two forms in which a scanner takes the server: an Open Recon zip, and a root file system for FIRE."""

import base64
import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath

from gadgets.mrd.atomic import atomic_path
from gadgets.packaging.layers import Files, files_of, unpack
from gadgets.packaging.manual import manual
from gadgets.packaging.saved_image import SAVE_AGAIN, SavedImage, read_image, write_docker_archive
from gadgets.packaging.specification import LABEL, PACKAGE_NAME, PORT, specification
from gadgets.version import VERSION
from recon.errors import InputError, RunError

FIRE_NAME = f"fire_phasecycle_V{VERSION}"
FIRE_SCRIPT = "start-phasecycle.sh"
FIRE_SPARE_MB = 256  # for the journal, noise scans and the log
FIRE_INI = f"""[chroot]
start_chroot=true
chroot_image_name={FIRE_NAME}.img
chroot_command=/{FIRE_SCRIPT}
chroot_stop_after_finish=true

[OpenRecon]
hostname=127.0.0.1
port={PORT}
connection_timeout=3
connection_num_retries=10
"""


def make_package(source: Path, folder: Path, for_fire: bool, memory_mb: int) -> list[Path]:
    """Returns the files that it wrote."""
    with tempfile.TemporaryDirectory(prefix=".package-", dir=folder) as scratch:
        image = read_image(source, Path(scratch))
        with files_of(image.layers) as files:
            installed = _python_packages(files)
            _check(image, installed)
            if for_fire:
                return _write_fire_root(image, files, Path(scratch) / "root", folder)
        has_cupy = any(name.startswith("cupy") for name in installed)
        return [_write_open_recon_zip(image, specification(memory_mb, has_cupy), folder)]


def _python_packages(files: Files) -> dict[str, str]:
    matches = (re.fullmatch(r"(\w+)-(.+)\.dist-info", path.parent.name) for path in files)
    return {match[1]: match[2] for match in matches if match}


def _check(image: SavedImage, installed: dict[str, str]) -> None:
    if (image.config.get("os"), image.config.get("architecture")) != ("linux", "amd64"):
        raise InputError("The image is not for linux/amd64, as scanners are; build it with --platform linux/amd64.")
    if "phasecycle" not in installed or not image.command:
        raise InputError(f"The image does not start a phasecycle server; {SAVE_AGAIN}.")
    if (image.config["config"].get("User") or "root").split(":")[0] not in ("root", "0"):
        raise InputError("The image does not run as root, as the scanner requires; remove its USER line.")
    if installed["phasecycle"] != VERSION:  # the card would offer settings that the server lacks
        raise InputError(
            f"The image holds phasecycle {installed['phasecycle'][:20]}, and this is {VERSION}; "
            "build the image and the package from one checkout."
        )


def _write_open_recon_zip(image: SavedImage, spec: dict[str, object], folder: Path) -> Path:
    own = image.config["config"]
    labels = (own.get("Labels") or {}) | {LABEL: base64.b64encode(json.dumps(spec).encode()).decode()}
    labelled = replace(image, config=image.config | {"config": own | {"Labels": labels}})
    path = folder / f"{PACKAGE_NAME}.zip"
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as package:
        is_large = sum(layer.stat().st_size for layer in image.layers) > 0.9 * zipfile.ZIP64_LIMIT
        with package.open(f"{PACKAGE_NAME}.tar", "w", force_zip64=is_large) as member:
            write_docker_archive(member, labelled, PACKAGE_NAME.rpartition("_")[0].lower(), f"v{VERSION}")
        package.writestr(f"{PACKAGE_NAME}.pdf", manual(spec))
    return path


def _start_script(image: SavedImage) -> str:
    """A chroot has none of the image's environment. FIRE passes the path of a log."""
    exports = "".join(f"export {shlex.quote(entry)}\n" for entry in image.config["config"].get("Env") or [])
    folder = shlex.quote(image.config["config"].get("WorkingDir") or "/")
    return f'#!/bin/sh\n{exports}cd {folder}\n[ -z "$1" ] || exec >>"$1" 2>&1\nexec {shlex.join(image.command)}\n'


def _write_fire_root(image: SavedImage, files: Files, root: Path, folder: Path) -> list[Path]:
    if not (mke2fs := shutil.which("mke2fs", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")):
        raise InputError("FIRE's root is made by mke2fs, which is missing; install e2fsprogs.")
    for name in ("tmp/share", "dev", "proc", "sys"):  # where FIRE mounts the host's; no link may take their place
        (root / name).mkdir(parents=True)
    (root / FIRE_SCRIPT).write_text(script := _start_script(image))
    (root / FIRE_SCRIPT).chmod(0o755)
    unpack({path: entry for path, entry in files.items() if path != PurePosixPath(FIRE_SCRIPT)}, root)
    megabytes = sum(path.lstat().st_size + 4096 for path in root.rglob("*")) * 1.1 // 2**20 + FIRE_SPARE_MB
    paths = [folder / f"{FIRE_NAME}.img", folder / f"{FIRE_NAME}.ini", folder / FIRE_SCRIPT]
    with atomic_path(paths[0]) as scratch:
        options = ["-q", "-F", "-t", "ext3", "-b", "4096", "-N", str(2 * len(files) + 4096), "-d", str(root)]
        run = subprocess.run([mke2fs, *options, str(scratch), f"{megabytes:.0f}M"], capture_output=True, text=True)
        if run.returncode:
            raise RunError(f"mke2fs failed ({' '.join(run.stderr.split())[:200]}); check the folder's free space.")
    for path, text in zip(paths[1:], (FIRE_INI, script), strict=True):
        with atomic_path(path) as scratch:
            scratch.write_text(text)
    return paths
