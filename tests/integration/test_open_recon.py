"""The server, as a Siemens scanner sees it."""

import ast
import json
import os
import pickle
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gadgets
import recon
from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.header import Header
from gadgets.online.noise_store import keep_noise, noise_for
from gadgets.online.open_recon import (
    CONSOLE_REMEDIES,
    USUAL_FINDINGS,
    error_for_operator,
    findings_for_operator,
    settings_in,
)
from gadgets.online.request import SITE_ONLY, Request, Site
from gadgets.pipeline.failures import raise_all
from phasecycle.packaging.specification import specification
from recon import InputError
from recon.backends.cpu.portable import V3_FEATURES, processor_level
from recon.coils.noise import noise_model
from recon.encodings.cartesian.kspace import CartesianKSpace
from recon.findings import Finding
from tests.support.arrays import decibels, dixon_phantom, gaussian, with_phase
from tests.support.programs import PHASECYCLE, free_port, serving, wait_until
from tests.support.streams import TRUTH, acquire, plain, several_slices, space
from tests.support.wire import converse, named, scan_bytes, sized


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("open_recon")
    with serving(folder, env=os.environ | {"PHASECYCLE_NOISE_DIR": str(folder)}) as served:
        yield served


def ask(server, scan, **parameters):
    text = sized(5, json.dumps({"version": "1.1.0", "parameters": parameters}) + "\0")
    return server.ask(named("openrecon") + scan_bytes(scan, text))


def measured(scan, number, noise=None):
    dependency = f"<dependencyType>Noise</dependencyType><measurementID>{noise}</measurementID>"
    more = (
        f"<measurementID>7_8_{number}</measurementID>"
        + f"<measurementDependency>{dependency}</measurementDependency>" * bool(noise)
    )
    return scan.edited("<patientPosition>", more + "<patientPosition>")


def test_twelve_bits_hold_a_dim_first_slice_and_a_bright_later_one(server):
    slices = several_slices(2)
    slices.data = [data * 20 ** int(head["idx"]["slice"]) for head, data in zip(slices.heads, slices.data, strict=True)]
    replies = ask(server, measured(slices, 1, noise=99))
    assert replies.succeeded and not replies.warnings
    assert max(image.data.max() for image in replies.images) == 4095
    dim, bright = (image.data.mean() for image in replies.of("magnitude"))
    assert bright / dim == pytest.approx(40, rel=0.03)
    assert replies.images[0].meta["ImageSliceNormDir"] == replies.images[0].meta["ImageSliceDir"]


@pytest.mark.parametrize("typed", ["1,5", "150 cm/s"])
def test_a_malformed_venc_costs_the_velocities_and_not_the_scan(server, typed):
    sets = (plain() + plain().changed(set=1)).with_parameters(VENC_0=100)
    replies = ask(server, sets, otherSettings=f"venc_cm_s={typed}")
    assert replies.succeeded and len(replies.of("magnitude")) == 2 and not replies.of("velocity_slice")
    assert "there are no velocities" in "".join(replies.warnings)


def test_clipping_is_told_to_a_client_that_takes_slices_as_they_come(server):
    slices = several_slices(2).with_parameters(BitsStored=12)
    slices.data = [data * 20 ** int(head["idx"]["slice"]) for head, data in zip(slices.heads, slices.data, strict=True)]
    assert "clipped" in "".join(server.ask(named("auto") + scan_bytes(slices)).warnings)


def test_a_noise_scan_is_found_by_its_short_number(server):
    survey = measured(plain().noise_scan() + plain(), 116)
    replies = server.ask(named("default_measurement_dependencies.xml") + scan_bytes(survey))
    assert (replies.ids, replies.warnings) == ([4], [])
    assert ask(server, measured(plain(), 132, noise=116)).succeeded
    assert "noise from the noise scan" in server.log.read_text()


@pytest.mark.parametrize("is_white", [False, True])
def test_a_noise_scan_is_not_applied_to_whitened_data(random, is_white):
    mixing = np.eye(8) + 0.2 * gaussian(random, (8, 8), 1)  # too mild for the two to disagree in level
    noise = gaussian(random, (8, 96 * 96), 1)
    kspace = CartesianKSpace.from_dense((noise if is_white else mixing @ noise).reshape(1, 1, 8, 1, 96, 96))
    whitening, _ = noise_model(kspace, mixing @ mixing.conj().T)
    assert np.allclose(whitening, np.eye(8)) == is_white


@pytest.mark.parametrize("first", [0, 20])
def test_readouts_twice_the_matrix_are_taken_as_oversampled(first):
    wide = acquire(with_phase(np.pad(TRUTH, [(0, 0), (0, 0), (20, 20)])), recon=TRUTH.shape)
    wide = wide.changed(lambda data: data[:, first:], center_sample=40 - first)
    images = wide.edited(
        "<encodedSpace>.*</encodedSpace>", space("encodedSpace", (1, 48, 40), (5, 96, 80))
    ).reconstruct()
    np.testing.assert_array_equal(images.volume(), wide.reconstruct().volume())
    assert decibels(images.volume(), TRUTH) > 30
    assert "taken to be oversampled" in images.warnings


def test_the_text_field_wins_and_its_faults_name_it(server):
    replies = ask(server, plain(), magnitudeWeight="2", otherSettings="magnitude_weight = 0.5; seed=7")
    assert {"magnitude_weight=0.5", "seed=7"} <= set(replies.images[0].meta["PhaseCycleSettings"])
    assert "Other settings holds 'seven'" in ask(server, plain(), otherSettings="seven").warnings[0]
    assert "under Other settings" in ask(server, plain().edited("cartesian", "radial")).text
    assert settings_in("te_ms=1.2, 2.4\nflow_matrix=0,0,0;1,0,0") == {"te_ms": "1.2, 2.4", "flow_matrix": "0,0,0;1,0,0"}
    other_client = named("auto") + scan_bytes(plain(), sized(5, '{"otherSettings": "=3"}'))
    assert "Other settings holds '=3'" in server.ask(other_client).text


TE_MS = 1.2, 2.2, 3.2, 4.2
LIVER = acquire(dixon_phantom(TE_MS, (1, 48, 44))[0], te_ms=TE_MS)


@pytest.mark.parametrize("typed", ["sede=3", "seed=x", "scheduler=x", "te_ms=1,2", "application=flow", "r2star=maybe"])
def test_no_slip_loses_the_scan_and_each_image_tells_of_it(server, typed):
    replies = ask(server, LIVER, magnitudeWeight="2", otherSettings=typed)
    assert replies.succeeded and "magnitude_weight=2" in replies.images[0].meta["PhaseCycleSettings"]
    assert all(image.meta["ImageComments"].startswith("Check these") for image in replies.images)
    assert all(image.meta["SeriesDescriptionAdditional"].startswith("CHECK") for image in replies.images)


def test_series_go_by_their_displayed_names_which_the_card_lists(server):
    roles = [image.meta["PhaseCycleRole"] for image in ask(server, LIVER, series="Fat fraction, fat R2*").images]
    assert sorted(roles) == ["fat", "fat_fraction", "r2star"]
    assert (
        len((replies := ask(server, LIVER, series="fat fractoin")).images) == 8 and "Check" not in replies.warnings[0]
    )
    card = {one["id"]: one["information"]["en"] for one in specification(1, False)["parameters"]}
    assert (
        "fat fraction" in card["series"] and "Other settings" in card["vencCmS"] and "last" not in card["application"]
    )


def test_a_comment_opens_with_plain_words_and_points_to_the_cards_field(server):
    sets = (plain() + plain().changed(set=1)).changed(slice_dir=(0, 0, -1)).with_parameters(VENC_0=100)
    comment = ask(server, sets).of("velocity_slice")[0].meta["ImageComments"]
    assert comment.startswith("towards the feet is positive") and "x pixel" not in comment
    assert '"Flow encoding" on the card' in comment and "Other settings" not in comment


def test_a_cut_scan_keeps_its_whole_slices_and_they_say_so(server):
    replies = server.ask(named("openrecon") + scan_bytes(several_slices(3, LIVER))[:-5000])
    assert len(replies.of("water")) == 2 and "truncated" in replies.text
    assert all("incomplete" in image.meta["ImageComments"] for image in replies.images)


def test_a_bare_number_finds_no_other_patients_noise(monkeypatch):
    def header(patient):
        needs = "<measurementDependency><dependencyType>Noise</dependencyType><measurementID>5</measurementID>"
        scan = plain().edited("</protocolName>", f"</protocolName>{needs}</measurementDependency>")
        return Header(scan.edited("<patientName>.*</patientID>", patient).xml.encode())

    keep_noise("5", NoiseScan(np.eye(4, dtype=complex), 100, 5.0, ()), header("<patientID>A</patientID>"))
    assert noise_for(header("<patientID>A</patientID>")) and not noise_for(header("<patientID>B</patientID>"))
    assert noise_for(header(""))
    monkeypatch.setattr("gadgets.online.noise_store.EXAMINATION_S", 0)
    assert noise_for(header("<patientID>A</patientID>")) and not noise_for(header(""))


def messages_of_a_scan():
    folders = [Path(gadgets.__file__).parent / name for name in ("intake", "pipeline", "applications", "online", "mrd")]
    offline = {"request.py", "startup.py", "listener.py", "server.py", "cluster.py", "gadgetron_writer.py"}
    offline |= {"files.py", "foreign.py"}
    paths = [path for folder in (*folders, Path(recon.__file__).parent) for path in folder.rglob("*.py")]
    paths += [folders[0].parent / "settings.py"]
    for path in (path for path in paths if offline.isdisjoint(path.parts[-3:])):
        for call in ast.walk(ast.parse(path.read_text())):
            if isinstance(call, ast.Call) and re.search("Error$|^warn$", kind := ast.unparse(call.func)) and call.args:
                texts, keywords = map(text_of, call.args), {word.arg: text_of(word.value) for word in call.keywords}
                yield Finding("assumption", *texts) if kind == "warn" else InputError(*texts, **keywords)


def text_of(node):
    pieces = node.values if isinstance(node, ast.JoinedStr) else [node]
    return "".join(str(piece.value) for piece in pieces if isinstance(piece, ast.Constant))


def at_the_console(message):
    return error_for_operator(message) if isinstance(message, InputError) else str(*findings_for_operator([message]))


def test_no_remedy_needs_a_shell():
    needs_a_shell = re.compile("|".join([r"\s--\w", "`phasecycle", "[A-Z]_DIR", "convert the scan again", *SITE_ONLY]))
    with pytest.raises(InputError) as forbidden:
        Site().settings_for(Request({"seed": "1", "scheduler": "x"}))
    forbidden.value.cause = "A client may not set that"  # it names the setting, which is no remedy
    messages = [*messages_of_a_scan(), forbidden.value]
    assert sum(bool(needs_a_shell.search(str(message))) for message in messages) > 10
    assert [text for text in map(at_the_console, messages) if needs_a_shell.search(text)] == []
    assert {*CONSOLE_REMEDIES, *USUAL_FINDINGS} <= {message.code for message in messages}


def test_errors_that_are_reported_together_each_get_the_consoles_remedy():
    with pytest.raises(InputError) as caught:
        raise_all([InputError("The disk is full; clear it."), MemoryError()])
    assert error_for_operator(pickle.loads(pickle.dumps(caught.value))) == (
        "The disk is full; clear it. Also: The machine ran out of memory; "
        "use a smaller matrix, or fewer channels, slices or frames."
    )


def test_the_port_opens_before_the_slow_imports_and_a_scan_runs_while_it_warms(tmp_path):
    (tmp_path / "numpy.py").write_text("import time; time.sleep(600)")

    def connection(port):
        link = socket.socket()
        return link.close() if link.connect_ex(("127.0.0.1", port)) else link

    for stalled in (True, False):
        port, environment = free_port(), os.environ | ({"PYTHONPATH": str(tmp_path)} if stalled else {})
        with subprocess.Popen([PHASECYCLE, "serve", "--port", str(port)], env=environment) as process:
            try:
                with wait_until(lambda port=port: connection(port)) as link:
                    assert stalled or converse(link, named("openrecon") + scan_bytes(plain())).succeeded
            finally:
                process.terminate()
        assert stalled or process.returncode == 0


def test_portable_kernels_suit_the_processor():
    features = dict.fromkeys(V3_FEATURES, True)
    assert (processor_level(features), processor_level(features | {"fma": False})) == ("x86-64-v3", "x86-64")
    program = "import recon.backends.cpu.backend, numba; print(numba.config.CPU_NAME)"
    environment = os.environ | {"PHASECYCLE_PORTABLE_KERNELS": "1"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment).startswith(b"x86-64")


def test_warming_loads_every_kernel():
    program = (
        "from phasecycle.doctor import warm_up; from recon.backends.cpu.backend import KERNELS; warm_up();"
        "print(*(name for name, kernel in KERNELS.items() if not kernel.signatures))"
    )
    assert subprocess.check_output([sys.executable, "-c", program]).split() == []
