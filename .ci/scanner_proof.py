"""Pack a root as the server image, make both packages, and scan with what is inside: scanner_proof.py ROOT WORK"""

import base64
import hashlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tarfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gadgets.mrd.images import Image
from gadgets.mrd.wire import Id, Message
from phasecycle.export.image_files import read_images
from phasecycle.packaging.specification import LABEL
from phasecycle.readers.sources import open_raw
from phasecycle.scans.client import exchange

DOCKERFILE = (Path(__file__).parents[1] / "docker/server.Dockerfile").read_text()
CHROOT = shutil.which("chroot") or "/usr/sbin/chroot"
PATIENCE_S = 120
# A machine may pin OpenBLAS to kernels that suit its processor. That holds inside the root too.
BLAS_PINS = {name: os.environ[name] for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if name in os.environ}
SCANS = {
    "water_fat": ["water_fat", "--slices", 3],
    "flow": ["flow", "--frames", 6],
    "volume": ["water_fat", "--partitions", 40, "--matrix", 96, 80, "--echoes", 3],
    "spokes": ["water_fat", "--trajectory", "radial"],
}


def run(*words: object, **options: Any) -> str:
    return subprocess.run(list(map(str, words)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def pack(root: Path, work: Path) -> Path:
    """An OCI archive with the Dockerfile's configuration. The layer keeps whole seconds, as Docker's do."""
    (blobs := work / "oci/blobs/sha256").mkdir(parents=True)

    def store(kind: str, content: bytes) -> dict[str, Any]:
        (blobs / (digest := hashlib.sha256(content).hexdigest())).write_bytes(content)
        return {"mediaType": f"application/vnd.oci.image.{kind}", "digest": f"sha256:{digest}", "size": len(content)}

    layer = store("layer.v1.tar", subprocess.check_output(["tar", "c", "--format=gnu", "-C", root, "."]))
    command, health = (
        json.loads(re.findall(f"^{word} (.*)", DOCKERFILE, re.M)[0]) for word in ("CMD", "HEALTHCHECK CMD")
    )
    own = {"Env": re.findall("^ENV (.*)", DOCKERFILE, re.M), "Cmd": command, "Healthcheck": {"Test": ["CMD", *health]}}
    rootfs = {"type": "layers", "diff_ids": [layer["digest"]]}
    config = json.dumps({"architecture": "amd64", "os": "linux", "config": own, "rootfs": rootfs}).encode()
    manifest = {"schemaVersion": 2, "config": store("config.v1+json", config), "layers": [layer]}
    index = {"schemaVersion": 2, "manifests": [store("manifest.v1+json", json.dumps(manifest).encode())]}
    (work / "oci/index.json").write_text(json.dumps(index))
    (work / "oci/oci-layout").write_text('{"imageLayoutVersion": "1.0.0"}')
    run("tar", "cf", work / "image.tar", "--remove-files", "-C", work / "oci", ".")
    print(f"The image holds {layer['size'] / 1e6:.0f} MB.")
    return work / "image.tar"


def unpack(package: Path, work: Path) -> tuple[Path, dict[str, Any]]:
    """The root and the configuration, as skopeo reads them."""
    with zipfile.ZipFile(package) as file:
        assert sorted(file.namelist()) == [f"{package.stem}.pdf", f"{package.stem}.tar"]
        archive = file.extract(f"{package.stem}.tar", work)
    with tarfile.open(archive) as file:
        assert "oci-layout" not in file.getnames()
    run("skopeo", "copy", "--quiet", "--insecure-policy", f"docker-archive:{archive}", f"dir:{work / 'copy'}")
    config = json.loads(run("skopeo", "inspect", "--config", "--raw", f"docker-archive:{archive}"))["config"]
    (root := work / "unpacked").mkdir()
    for layer in json.loads((work / "copy/manifest.json").read_text())["layers"]:
        run("tar", "xf", work / "copy" / layer["digest"].removeprefix("sha256:"), "-C", root)
    return root, config


@contextmanager
def serving(root: Path, command: list[str], environment: dict[str, str]) -> Iterator[dict[str, str]]:
    """Yields the server's whole environment. No kernel may be compiled meanwhile."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = environment | BLAS_PINS | {"PHASECYCLE_PORT": str(port)}
    kernels, start = {path: path.stat().st_mtime_ns for path in root.rglob("*.nb[ic]")}, time.monotonic()
    with subprocess.Popen([CHROOT, root, *command], env=environment) as server:
        try:
            while True:
                with socket.socket() as link:
                    if not link.connect_ex(("127.0.0.1", port)):
                        link.sendall(b"\x04\x00")
                        break
                assert server.poll() is None and time.monotonic() < start + PATIENCE_S, "the server did not start"
                time.sleep(0.02)
            print(f"The port opened after {time.monotonic() - start:.2f} s.", flush=True)
            yield environment
        finally:
            server.terminate()
            try:
                server.wait(PATIENCE_S)
            finally:
                server.kill()  # a frozen server handles no signal
    assert server.returncode == 0
    assert kernels and kernels == {path: path.stat().st_mtime_ns for path in root.rglob("*.nb[ic]")}, "it compiled"


def reconstruct(raw: Path, environment: dict[str, str]) -> dict[Any, Image]:
    """`recon` outside the image, with kernels for the same processor: phase wraps amplify another's rounding."""
    kernels = {"PHASECYCLE_PORTABLE_KERNELS": "1", "NUMBA_CACHE_DIR": str(raw.parent / "kernels")}
    if "NUMBA_CPU_NAME" in environment:
        kernels["NUMBA_CPU_NAME"] = environment["NUMBA_CPU_NAME"]
    run("phasecycle", "recon", raw, "-o", output := raw.with_suffix(".images.h5"), env=os.environ | kernels)
    images = {image.identity: image for image in read_images(output)}
    output.unlink()
    return images


def scan(environment: dict[str, str], raw: Path, card: list[dict[str, Any]]) -> None:
    """Send it with the card's defaults, as the scanner would. The images must be those of `recon`."""
    text = json.dumps({"version": "1.1.0", "parameters": {one["id"]: str(one["default"]) for one in card}}).encode()
    with open_raw(raw) as source:
        start = [Message(Id.FILENAME, b"openrecon"), Message(Id.HEADER, source.header.document), Message(Id.TEXT, text)]
        address = "127.0.0.1", int(environment["PHASECYCLE_PORT"])
        replies = [body for _, body in exchange(address, start, source, PATIENCE_S)]
    wanted = reconstruct(raw, environment)
    assert {image.identity for image in replies} == set(wanted)
    for image in replies:
        step = image.number("RescaleSlope") or image.number("PhaseCycleIntensityScale")
        values = np.nan_to_num(wanted[image.identity].pixels)  # the padding reads as 0
        stored = np.clip((values - image.number("RescaleIntercept")) / step, 0, 4095)
        error = abs(image.pixels - stored).max()
        assert image.pixels.max() < 4096 and error < 1.001, (raw.name, image.role, error)


def main(built: Path, work: Path) -> None:
    for name, words in SCANS.items():
        run("phasecycle", "simulate", *words, "-o", work / f"{name}.h5")
    image = pack(built, work)
    shutil.rmtree(built)
    run("phasecycle", "package", image, "-o", work / "out")
    root, config = unpack(next(work.glob("out/OpenRecon_*.zip")), work)
    card = json.loads(base64.b64decode(config["Labels"][LABEL]))["parameters"]
    own = dict(entry.split("=", 1) for entry in config["Env"]) | {"PHASECYCLE_HOST": "127.0.0.1"}
    with serving(root, config["Cmd"], own) as environment:
        for name in SCANS:
            scan(environment, work / f"{name}.h5", card)
        run(CHROOT, root, *config["Healthcheck"]["Test"][1:], env=environment)
    with serving(root, config["Cmd"], own | {"NUMBA_CPU_NAME": "x86-64"}) as environment:  # as on an old processor
        scan(environment, work / "water_fat.h5", card)
    shutil.rmtree(root)

    run("phasecycle", "package", image, "-o", work / "out", "--fire")
    disk, command = (
        next(work.glob("out/*.img")),
        re.findall("chroot_command=(.*)", next(work.glob("out/*.ini")).read_text())[0].split(),
    )
    run("e2fsck", "-fn", disk)
    root.mkdir()
    run("debugfs", "-R", f"rdump / {root}", disk, stderr=subprocess.DEVNULL)
    with serving(root, command, {}) as environment:
        scan(environment, work / "flow.h5", card)
    log = (root / command[1].lstrip("/")).read_text()
    assert "Listening on 127.0.0.1 port" in log and "Finished scan" in log
    notices = (root / "NOTICES.txt").read_text()
    assert all(word in notices for word in ("libfinufft", "libgomp", "libgfortran", "libquadmath", "NO WARRANTY"))
    print("Both packages give the images of recon, and compile nothing.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
