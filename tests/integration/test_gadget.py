"""The gadgets in a process of their own, with the test in Gadgetron's place."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pydicom
import pytest

from gadgets.mrd.files import write_raw
from gadgets.mrd.header import Header
from gadgets.mrd.wire import Reader
from gadgets.online.chains import shipped_chains
from gadgets.outputs.dicom.datasets import DicomEncoder
from phasecycle.export.image_files import read_images
from phasecycle.simulate.scans import CASES
from tests.support.arrays import decibels
from tests.support.programs import ask_gadget, gadget, phasecycle, serving
from tests.support.streams import plain, several_slices
from tests.support.wire import (
    CLOSE,
    after_configuration,
    capture,
    configuration,
    converse,
    named,
    parse,
    scan_bytes,
    sized,
)

SCANS = {
    "auto": (replace(CASES["partial_fourier"], shape=(1, 64, 56)), "magnitude"),
    "partial_fourier": (replace(CASES["partial_fourier"], shape=(1, 64, 56)), "magnitude"),
    "water_fat": (replace(CASES["water_fat"], shape=(1, 96, 80), acceleration=2), "fat_fraction"),
    "field_map": (replace(CASES["field_map"], shape=(1, 64, 56)), "phase"),
    "flow": (replace(CASES["flow"], shape=(1, 64, 56), frames=8, acceleration=2), "velocity_slice"),
}


def simulated_bytes(scan):
    readouts = b"".join(
        b"\xf0\x03" + head + (b"" if points is None else points.tobytes()) + data.tobytes()
        for head, data, points in scan.readouts()
    )
    return sized(3, scan.header().decode()) + readouts + CLOSE


@pytest.mark.parametrize(("name", "least_db"), [("01_image", 28), ("08_waveform", 28), ("09_partial_echo", 20)])
def test_captured_streams_give_the_phantom(name, least_db):
    replies = ask_gadget("auto", configuration() + after_configuration(capture(f"{name}.server_to_python")))
    assert replies.ids == [1022, 1022, 4]
    probes_image = parse(capture("01_image.server_to_client")).images[0].data[0, 0].astype(float)
    assert decibels(replies.values("magnitude"), probes_image) > least_db


def test_a_stream_that_an_upstream_gadget_emptied_just_closes():
    assert ask_gadget("auto", configuration() + after_configuration(capture("10_no_ids.server_to_python"))).ids == [4]


def test_an_unknown_property_reaches_the_operator():
    replies = ask_gadget("partial_fourier", capture("01_image.server_to_python"))
    assert replies.ids == [8, 4]
    assert "Unknown setting 'example'" in replies.text


@pytest.mark.parametrize("chain", shipped_chains())
def test_each_chain_names_a_target_and_has_a_writer_for_its_output(chain):
    root = ElementTree.parse(shipped_chains()[chain]).getroot()
    classes = {element.text for element in root.iter("classname")}
    output = {"DicomImageWriter", "DicomFinishGadget"} if "dicom" in chain else {"ImageWriter", "ImageFinishGadget"}
    assert classes == {"GadgetIsmrmrdAcquisitionMessageReader", "WaveformReader", *output}
    action = root.find("stream/external")[0]
    assert action.tag == "connect" or f"phasecycle_{action.get('target')}" == chain.removesuffix(".xml").removesuffix(
        "_dicom"
    )


@pytest.mark.slow
@pytest.mark.parametrize("target", SCANS)
def test_file_gadget_and_server_give_the_same_images(target, tmp_path):
    scan, role = SCANS[target]
    node = ElementTree.parse(shipped_chains()[f"phasecycle_{target}.xml"]).find("stream/external/configuration")
    ElementTree.SubElement(node, "property", name="device", value="cpu")
    replies = ask_gadget(target, sized(2, ElementTree.tostring(node, "unicode")) + simulated_bytes(scan))
    assert replies.succeeded
    for image in replies.images:
        assert image.data.dtype == np.uint16 and image.data.shape[:2] == (1, 1) and image.data.max() < 32768
        assert {
            "GADGETRON_ImageNumber",
            "GADGETRON_ImageComment",
            "GADGETRON_WindowWidth",
            "WindowWidth",
            "DataRole",
        } <= set(image.meta)
    assert len({image.image_series_index for image in replies.images}) == len(
        {image.meta["PhaseCycleRole"] for image in replies.images}
    )

    write_raw(tmp_path / "raw.h5", scan.header(), scan.readouts())
    phasecycle("recon", tmp_path / "raw.h5", "-o", tmp_path / "images.h5", "--set", "device=cpu")
    from_file = np.array([image.pixels for image in read_images(tmp_path / "images.h5") if image.role == role])
    np.testing.assert_allclose(
        replies.values(role), np.nan_to_num(from_file), atol={"magnitude": 1e-3, "fat_fraction": 0.101}.get(role, 0.15)
    )
    with serving(tmp_path) as server:
        np.testing.assert_array_equal(
            server.ask(named(target) + simulated_bytes(scan)).values(role), replies.values(role)
        )
        np.testing.assert_array_equal(
            server.ask(configuration(pixel_type="float32") + simulated_bytes(scan)).values(role), from_file
        )
        assert len(server.ask(named(f"phasecycle_{target}_dicom.xml") + simulated_bytes(scan)).files) == len(
            replies.images
        )


def test_a_streamed_fat_fraction_reads_back_from_dicom_in_percent():
    scan, role = SCANS["water_fat"]
    (image,) = ask_gadget("water_fat", configuration() + simulated_bytes(scan)).of(role)
    sent = io.BytesIO()
    image.serialize_into(sent.write)
    received = Reader(io.BytesIO(b"\xfe\x03" + sent.getvalue())).next().body
    file = pydicom.dcmread(io.BytesIO(DicomEncoder(Header(scan.header())).file_of(received)))
    percent, truth = file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept), scan.truth()
    assert np.median(abs(percent - truth[role][0, 0])[(truth["water"] + truth["fat"])[0, 0] > 0.2]) < 1.5
    assert file.RescaleType == "%"
    assert "[%] = 0.1 x pixel -100" in image.meta["GADGETRON_ImageComment"]


def test_a_failure_follows_the_finished_images_and_is_never_text():
    stream = several_slices(3)
    stream.data[-3] = stream.data[-3] * np.nan
    replies = ask_gadget("auto", configuration(device="cpu") + scan_bytes(stream))
    assert replies.ids == [1022] * 4 + [8, 4]
    assert "NaN" in replies.text


def test_a_truncated_stream_is_not_taken_for_a_whole_scan():
    with gadget("auto") as connection:
        replies = converse(connection, (configuration() + scan_bytes(plain()))[:-3000])
    assert replies.ids == [8, 4]


def test_a_vanished_peer_ends_the_process():
    with gadget("auto") as connection:  # leaving the block asserts that the process has ended
        connection.sendall((configuration() + scan_bytes(plain()))[:-3000])
        connection.close()


def test_a_spiral_flow_scan():
    scan = replace(SCANS["flow"][0], shape=(1, 48, 48), frames=4, trajectory="spiral")
    replies = ask_gadget("flow", configuration() + simulated_bytes(scan))
    velocity = np.reshape(replies.values("velocity_slice"), (4, 1, 48, 48))
    assert scan.score({"velocity_slice": velocity})["rmse_cm_s"] < 3
