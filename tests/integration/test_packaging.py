"""The packages of a toy image, read by skopeo, poppler and e2fsprogs. .ci/scanner does the same with the real one."""

import base64
import hashlib
import io
import json
import re
import subprocess
import tarfile
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from gadgets.online.chains import request_by_name, with_parameters
from gadgets.settings import parse_settings
from gadgets.version import VERSION
from phasecycle.packaging.specification import specification
from tests.support.programs import phasecycle
from tests.support.streams import changes_in

pytestmark = pytest.mark.slow

INSTALLED = {f"opt/phasecycle-{VERSION}.dist-info/METADATA": b""}
LIBRARIES = "site-packages/finufft/libfinufft.so", "site-packages/finufft.libs/libgomp-6a29.so.1"
LAYERS = [
    INSTALLED | {"a/kept": b"1", "a/gone": b"2", "b/old": b"3", "link": "/a/kept"} | dict.fromkeys(LIBRARIES, b""),
    {"a/.wh.gone": b"", "b/.wh..wh..opq": b"", "b/new": b"4"},
]
# Saved protocols hold these.
RELEASED_IDS = {"application", "vencCmS", "flowEncoding", "backgroundCorrection", "fatSpectrum", "r2star"}
RELEASED_IDS |= {"magnitudeWeight", "series", "otherSettings"}


def tar_of(files):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            if isinstance(content, str):
                info.type, info.linkname, content = tarfile.SYMTYPE, content, b""
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return file.getvalue()


def saved(folder, layers=LAYERS, architecture="amd64", **own):
    tars = {f"{number}.tar": tar_of(layer) for number, layer in enumerate(layers)}
    rootfs = {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(tar).hexdigest()}" for tar in tars.values()]}
    own = {"Env": ["NOTE=it's $HOME"], "Cmd": ["printenv", "NOTE", "PHASECYCLE_HOST"]} | own
    config = {"architecture": architecture, "os": "linux", "config": own, "rootfs": rootfs}
    manifest = [{"Config": "c.json", "RepoTags": ["toy:1"], "Layers": list(tars)}]
    texts = {"c.json": json.dumps(config).encode(), "manifest.json": json.dumps(manifest).encode()}
    (folder / "image.tar").write_bytes(tar_of(tars | texts))
    return folder / "image.tar"


def output(*words):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("form", ["docker", "oci"])
def test_the_zip_holds_a_labelled_docker_archive_and_a_manual(tmp_path, tool, form):
    image, name = saved(tmp_path), f"OpenRecon_phasecycle_phasecycle_V{VERSION}"
    if form == "oci":  # with compressed layers
        output(tool("skopeo"), "copy", "--insecure-policy", f"docker-archive:{image}", f"oci-archive:{tmp_path / 'o'}")
    phasecycle("package", tmp_path / "o" if form == "oci" else image, "-o", tmp_path / "out", "--memory-gib", 3)
    assert [path.name for path in (tmp_path / "out").iterdir()] == [f"{name}.zip"]
    with zipfile.ZipFile(tmp_path / "out" / f"{name}.zip") as package:
        assert package.namelist() == [f"{name}.tar", f"{name}.pdf"]
        assert {member.compress_type for member in package.infolist()} == {zipfile.ZIP_DEFLATED}
        package.extractall(tmp_path)
    seen = json.loads(output(tool("skopeo"), "inspect", f"docker-archive:{tmp_path / name}.tar"))
    label = seen["Labels"]["com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"]
    assert json.loads(base64.b64decode(label)) == specification(3072, can_use_gpu=False)
    assert len(seen["Layers"]) == 2
    manual = output(tool("pdftotext"), f"{tmp_path / name}.pdf", "-")
    assert "not a medical device" in manual and "radial_angles" in manual and "scheduler" not in manual
    assert all(words in manual for words in ("fat fraction: in %", "mirror=off", "libfinufft", "FFTW", "libgomp"))


def test_fires_root_is_the_sum_of_the_layers(tmp_path, tool):
    phasecycle("package", saved(tmp_path), "-o", tmp_path / "out", "--fire")
    ini = dict(re.findall(r"(\w+)=(.*)", next(tmp_path.glob("out/*.ini")).read_text()))
    disk, root = tmp_path / "out" / ini["chroot_image_name"], tmp_path / "root"
    root.mkdir()
    output(tool("e2fsck"), "-fn", disk)
    output(tool("debugfs"), "-R", f"rdump / {root}", disk)
    assert {str(path.relative_to(root)) for path in root.glob("[ab]/*")} == {"a/kept", "b/new"}
    assert str((root / "link").readlink()) == "/a/kept"
    script, _, host = ini["chroot_command"].split()
    output(f"{root}{script}", log := tmp_path / "no" / "folder" / "log", host)
    assert log.read_text() == f"it's $HOME\n{ini['hostname']}\n" and host == "127.0.0.1"
    assert "it's" in output(f"{root}{script}", log / "unwritable")
    assert re.search(r"libfinufft.*FFTW.*GPL(?s:.*)libgomp", (root / "NOTICES.txt").read_text())
    workflow = ElementTree.parse(xml := disk.with_suffix(".xml"))
    assert workflow.findtext(".//IniFile").endswith(disk.with_suffix(".ini").name)
    assert workflow.findtext(".//Config") == "openrecon" and xml.name in disk.with_suffix(".ipr").read_text()


def test_fires_folder_may_look_like_an_option_and_its_host_is_an_address(tmp_path):
    phasecycle("package", saved(tmp_path), "--output=-x", "--fire", "--fire-host", "127.0.0.2", cwd=tmp_path)
    assert next(tmp_path.glob("-x/*.ini")).read_text().count("127.0.0.2") == 2
    assert "IPv4" in phasecycle("package", saved(tmp_path), "-o", tmp_path, "--fire-host", "$(id)", status=2).stderr


def test_the_server_starts_where_nothing_is_writable(tmp_path):
    for name, text in {"mktemp": "exit 1", "phasecycle": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    environment = {"PATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "none")}
    script = Path(__file__).parents[2] / "docker" / "server.sh"
    run = subprocess.run(["/bin/sh", script], env=environment, capture_output=True, text=True, check=True)
    assert run.stdout.startswith("serve") and "writable /tmp" in run.stderr


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"architecture": "arm64"}, "--platform"),
        ({"User": "1000"}, "root"),
        ({"layers": [{"a": b""}]}, "does not start a phasecycle server"),
        ({"layers": [{"phasecycle-0.0.1.dist-info/METADATA": b""}]}, "one checkout"),
        ({"layers": [INSTALLED | {"../up": b""}]}, "outside its root"),
    ],
)
def test_an_image_that_would_not_work_is_refused(tmp_path, changes, cause):
    assert cause in phasecycle("package", saved(tmp_path, **changes), "-o", tmp_path / "out", status=2).stderr
    assert not list((tmp_path / "out").iterdir())


def test_a_damaged_layer_is_refused(tmp_path):
    image = saved(tmp_path, [INSTALLED | {"a": b"right"}])
    image.write_bytes(image.read_bytes().replace(b"right", b"wrong"))
    assert "damaged" in phasecycle("package", image, "-o", tmp_path, status=2).stderr


def test_the_specification_keeps_the_scanners_rules():
    general, reconstruction, parameters = (spec := specification(8192, False)).values()
    assert list(spec) == ["general", "reconstruction", "parameters"]
    assert set(general) == {"id", "vendor", "version", "name", "information", "regulatory_information"}
    assert re.fullmatch(r"\d+\.\d+\.\d+", general["version"]) and general["version"] != "0.1.0"
    assert [type(text) for text in general["regulatory_information"].values()] == [str] * 11
    assert (reconstruction["emitter"], reconstruction["injector"], reconstruction["port"]) == ("raw", "image", 9002)
    assert reconstruction["content_qualification_type"] == "RESEARCH"
    ids = [one["id"] for one in parameters]
    assert len(set(ids)) == len(ids) <= 14 and set(ids) >= RELEASED_IDS
    own_keys = {"double": {"minimum", "maximum"}, "choice": {"values"}, "boolean": set(), "string": set()}
    for one in parameters:
        assert re.fullmatch("[A-Za-z0-9]+", one["id"]) and one["label"]["en"]
        assert set(one) == {"type", "id", "label", "information", "default"} | own_keys[one["type"]]
        if one["type"] == "double":
            assert one["minimum"] <= one["default"] <= one["maximum"]
            assert all(one[key] % 0.5 == 0 for key in ("minimum", "default", "maximum"))  # exact steps of 0.1
        if one["type"] == "choice":
            assert one["default"] and one["default"] in [value["id"] for value in one["values"]]


def test_the_cards_defaults_change_nothing_and_each_choice_is_taken():
    def changes(values):
        request = with_parameters(request_by_name("openrecon"), json.dumps({"parameters": values}).encode())
        return changes_in(parse_settings(request.settings))

    card = specification(8192, False)["parameters"]
    assert changes({one["id"]: str(one["default"]) for one in card}) == {}
    for one in card:
        for value in (value["id"] for value in one.get("values", []) if value["id"] != one["default"]):
            assert list(changes({one["id"]: value}).values()) == [value]
