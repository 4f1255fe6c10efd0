"""The wire and header parsers: against captured bytes, and fuzzed."""

import io
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from ismrmrd import Meta
from ismrmrd.hdf5 import acquisition_header_dtype, image_header_dtype

from gadgets.mrd.header import Header
from gadgets.mrd.images import IMAGE_HEAD, Image, parse_meta
from gadgets.mrd.readouts import HEAD
from gadgets.mrd.wire import Id, Reader, WireError, pack
from gadgets.online.chains import Request, request_inline, shipped_chains, with_parameters
from gadgets.outputs.dicom.datasets import DicomEncoder
from gadgets.settings import Settings, parse_settings
from phasecycle.scans.description import describe_scan
from recon import InputError
from tests.support.arrays import blobs
from tests.support.streams import plain
from tests.support.wire import capture

SCAN = plain(blobs((1, 24, 16)), count=2)
RECORDED = [
    "08_waveform.client_to_server",
    "01_image.server_to_client",
    "02_dicom.server_to_client",
    "00_query.client_to_server",
]
ODD_VALUES = [
    "",
    "0",
    "-1",
    "1",
    "2",
    "0.5",
    "1e-30",
    "1e30",
    "1e400",
    "nan",
    "65536",
    "4096",
    "x",
    "<a/>",
    "9" * 400,
    "٣",
    "a\\b",
]


def damaged(data, edits):
    data = bytearray(data)
    for place, replacement in edits:
        data[place % len(data) : place % len(data) + len(replacement)] = replacement
    return bytes(data)


edits = st.lists(
    st.tuples(st.integers(0, 3400) | st.integers(0, 50_000), st.binary(min_size=1, max_size=8)), min_size=1, max_size=4
)


def test_record_layouts_equal_the_ismrmrd_packages():
    assert np.dtype(acquisition_header_dtype) == HEAD
    assert np.dtype(image_header_dtype) == IMAGE_HEAD


@pytest.mark.parametrize(
    "name", ["01_image.client_to_server", "09_partial_echo.server_to_python", "00_query.client_to_server"]
)
def test_captured_bytes_are_written_back_as_they_were_read(name):
    assert b"".join(map(pack, Reader(io.BytesIO(capture(name))))) == capture(name)


def test_a_cut_at_any_byte_is_noticed():
    whole = capture("08_waveform.client_to_server")
    for cut in [*range(5600), *range(5600, len(whole), 37), len(whole) - 1]:
        with pytest.raises(WireError, match="truncated"):
            list(Reader(io.BytesIO(whole[:cut])))


@given(st.sampled_from(RECORDED), edits)
def test_damaged_streams_end_in_close_or_a_wire_error(name, edits):
    try:
        messages = list(Reader(io.BytesIO(damaged(capture(name), edits))))
    except WireError:
        return
    assert messages[-1].id is Id.CLOSE


def reconstructs_or_is_refused(stream):
    try:
        header = Header(stream.xml.encode())
        list(describe_scan(header, Settings(memory_limit_gib=0.01), stream.readouts()))
        images = stream.reconstruct(max_iterations=1, memory_limit_gib=0.01)
        file = DicomEncoder(header).file_of(images[0])
    except InputError as error:
        assert "\n" not in str(error)
        return
    assert file[128:132] == b"DICM"
    assert all(np.isfinite(image.pixels).all() and np.isfinite(image.head["position"]).all() for image in images)


@given(st.dictionaries(st.integers(0, 29), st.sampled_from(ODD_VALUES), min_size=1, max_size=3))
@example({9: "4096", 15: "1"})  # a recon field of view far smaller than a voxel
def test_odd_header_values(values):
    leaves = iter(range(100))
    xml = re.sub(r"(?<=>)[^<>]+(?=</)", lambda match: values.get(next(leaves), match[0]), SCAN.xml)
    reconstructs_or_is_refused(SCAN.edited(".+", xml))


@given(edits)
def test_damaged_headers(edits):
    reconstructs_or_is_refused(SCAN.edited(".+", damaged(SCAN.xml.encode(), edits).decode("latin-1")))


@given(
    st.lists(
        st.tuples(st.integers(0, 9) | st.integers(168, 275), st.binary(min_size=1, max_size=2)), min_size=1, max_size=3
    ),
    st.slices(16),
)
def test_damaged_readout_headers(edits, rows):
    stream = SCAN.changed()
    stream.heads[rows] = np.frombuffer(b"".join(damaged(head.tobytes(), edits) for head in stream.heads[rows]), HEAD)
    reconstructs_or_is_refused(stream)


@given(edits, st.text('{}[]":,parametersconfig1 ') | st.just('{"parameters": {"config": [1], "seed": {}}}'))
def test_damaged_chains_and_parameters(edits, text):
    for read in (
        lambda: request_inline(damaged(shipped_chains()["phasecycle_flow.xml"].read_bytes(), edits)),
        lambda: with_parameters(Request(), text.encode()),
    ):
        try:
            assert isinstance(parse_settings(read().settings), Settings)
        except InputError as error:
            assert "\n" not in str(error)


TEXTS = st.text(st.sampled_from("ab <>&;'\"/é水"), min_size=1, max_size=12).filter(lambda text: text == text.strip())


@given(st.dictionaries(st.sampled_from(["A", "b_1", "c d"]), st.lists(TEXTS, min_size=2, max_size=3)))
def test_attributes_pass_both_ways_between_us_and_ismrmrd(meta):
    ours = Image(np.zeros((), IMAGE_HEAD), np.zeros((1, 1), "f4"), meta).serialised()[1]
    assert parse_meta(ours) == dict(Meta.deserialize(ours)) == meta
    assert parse_meta(Meta(meta).serialize().encode()) == meta
