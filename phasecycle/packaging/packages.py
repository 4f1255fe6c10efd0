"""The two forms in which a scanner takes the server: an Open Recon zip, and a root file system for FIRE."""

import base64
import json
import re
import tempfile
import zipfile
from dataclasses import replace
from ipaddress import IPv4Address
from pathlib import Path

from gadgets.mrd.atomic import atomic_path
from gadgets.version import VERSION
from phasecycle.packaging.fire import write_fire
from phasecycle.packaging.layers import Files, files_of
from phasecycle.packaging.manual import manual
from phasecycle.packaging.notices import notices
from phasecycle.packaging.saved_image import SAVE_AGAIN, SavedImage, read_image, write_docker_archive
from phasecycle.packaging.specification import LABEL, PACKAGE_NAME, specification
from recon.errors import InputError


def make_package(source: Path, folder: Path, for_fire: bool, memory_mb: int, fire_host: str) -> list[Path]:
    """Returns the files that it wrote."""
    try:
        fire_host = str(IPv4Address(fire_host))
    except ValueError:
        raise InputError("--fire-host is no IPv4 address; give one such as 192.168.2.2.") from None
    with tempfile.TemporaryDirectory(prefix=".package-", dir=folder) as scratch:
        image = read_image(source, Path(scratch))
        with files_of(image.layers) as files:
            installed = _python_packages(files)
            _check(image, installed)
            if for_fire:
                return write_fire(image, files, Path(scratch) / "root", folder, fire_host)
            appendix = notices(files)
        has_cupy = any(name.startswith("cupy") for name in installed)
        return [_write_open_recon_zip(image, specification(memory_mb, has_cupy), appendix, folder)]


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


def _write_open_recon_zip(
    image: SavedImage, spec: dict[str, object], appendix: dict[str, list[str]], folder: Path
) -> Path:
    own = image.config["config"]
    labels = (own.get("Labels") or {}) | {LABEL: base64.b64encode(json.dumps(spec).encode()).decode()}
    labelled = replace(image, config=image.config | {"config": own | {"Labels": labels}})
    path = folder / f"{PACKAGE_NAME}.zip"
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as package:
        is_large = sum(layer.stat().st_size for layer in image.layers) > 0.9 * zipfile.ZIP64_LIMIT
        with package.open(f"{PACKAGE_NAME}.tar", "w", force_zip64=is_large) as member:
            write_docker_archive(member, labelled, PACKAGE_NAME.rpartition("_")[0].lower(), f"v{VERSION}")
        package.writestr(f"{PACKAGE_NAME}.pdf", manual(spec, appendix))
    return path
