"""Container images as `docker save` and `podman save` write them, in Docker's form or OCI's."""

import gzip
import hashlib
import io
import json
import shutil
import tarfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from gadgets.pipeline.checksums import sha256_of
from recon.errors import InputError

GZIP = b"\x1f\x8b"
ZSTD = b"\x28\xb5\x2f\xfd"
SAVE_AGAIN = "save the server image with `docker save -o image.tar phasecycle-server`"
DAMAGE = tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, LookupError, ValueError, TypeError, AttributeError


@dataclass(frozen=True)
class SavedImage:
    config: dict[str, Any]
    layers: list[Path]  # plain tar files, the lowest first

    @property
    def command(self) -> list[str]:
        return [word for part in ("Entrypoint", "Cmd") for word in self.config["config"].get(part) or []]


def read_image(path: Path, scratch: Path) -> SavedImage:
    """Its layers are copied into the scratch folder, and checked against their digests."""
    try:
        with tarfile.open(path) as archive:
            config_name, layer_names = _parts(archive)
            config = json.load(_member(archive, config_name))
            layers = [scratch / f"layer{number}.tar" for number in range(len(layer_names))]
            digests = [
                _copy_layer(_member(archive, name), layer) for name, layer in zip(layer_names, layers, strict=True)
            ]
            if digests != config["rootfs"]["diff_ids"] or not isinstance(config["config"], dict):
                raise ValueError
    except InputError:
        raise
    except DAMAGE:
        raise InputError(f"{path.name!r} is damaged, or no saved container image; {SAVE_AGAIN}.") from None
    return SavedImage(config, layers)


def _member(archive: tarfile.TarFile, name: str) -> IO[bytes]:
    file = archive.extractfile(name if name in archive.getnames() else f"./{name}")
    if file is None:
        raise KeyError(name)
    return file


def _parts(archive: tarfile.TarFile) -> tuple[str, list[str]]:
    """The names of the configuration and of the layers."""
    if {"manifest.json", "./manifest.json"} & set(archive.getnames()):
        manifest = _only(json.load(_member(archive, "manifest.json")))
        return manifest["Config"], manifest["Layers"]

    def blob(descriptor: dict[str, Any]) -> str:
        return f"blobs/{descriptor['digest'].replace(':', '/')}"

    manifest = json.load(_member(archive, "index.json"))
    for _ in range(2):  # an index may name a further one, which also lists other platforms and attestations
        if "manifests" in manifest:
            usable = [
                one for one in manifest["manifests"] if one.get("platform", {}).get("architecture", "amd64") == "amd64"
            ]
            manifest = json.load(_member(archive, blob(_only(usable))))
    return blob(manifest["config"]), [blob(layer) for layer in manifest["layers"]]


def _only(images: list[dict[str, Any]]) -> dict[str, Any]:
    if len(images) != 1:
        raise InputError(f"The archive holds {len(images)} images for amd64; {SAVE_AGAIN}, and no other.")
    return images[0]


def _copy_layer(stored: IO[bytes], target: Path) -> str:
    """Returns the digest of its plain form."""
    start = stored.read(4)
    stored.seek(0)
    if start == ZSTD:
        raise InputError("The image's layers are compressed with zstd; save it with gzip, or uncompressed.")
    source = gzip.open(stored) if start.startswith(GZIP) else stored  # noqa: SIM115
    with target.open("wb") as file:
        shutil.copyfileobj(source, file)
    return f"sha256:{sha256_of(target)}"


def write_docker_archive(file: IO[bytes], image: SavedImage, name: str, tag: str) -> None:
    """As Docker 24 saves it, with a folder for each layer. Later versions write OCI's form, which XA60 refuses."""
    config = json.dumps(image.config).encode()
    folders = [""]
    config_name = f"{hashlib.sha256(config).hexdigest()}.json"
    with tarfile.open(fileobj=file, mode="w|") as archive:

        def add(member: str, content: IO[bytes], size: int) -> None:
            info = tarfile.TarInfo(member)
            info.size = size
            archive.addfile(info, content)

        def add_text(member: str, text: bytes) -> None:
            add(member, io.BytesIO(text), len(text))

        for layer, digest in zip(image.layers, image.config["rootfs"]["diff_ids"], strict=True):
            folders.append(folder := hashlib.sha256(f"{folders[-1]} {digest}".encode()).hexdigest())
            entry = tarfile.TarInfo(folder)
            entry.type = tarfile.DIRTYPE
            entry.mode = 0o755
            archive.addfile(entry)
            add_text(f"{folder}/VERSION", b"1.0")
            parent = {"parent": folders[-2]} if folders[-2] else {}
            add_text(f"{folder}/json", json.dumps({"id": folder, "os": "linux"} | parent).encode())
            with layer.open("rb") as content:
                add(f"{folder}/layer.tar", content, layer.stat().st_size)
        add_text(config_name, config)
        layers = [f"{folder}/layer.tar" for folder in folders[1:]]
        manifest = {"Config": config_name, "RepoTags": [f"{name}:{tag}"], "Layers": layers}
        add_text("manifest.json", json.dumps([manifest]).encode())
        add_text("repositories", json.dumps({name: {tag: folders[-1]}}).encode())
