"""Siemens files of several software versions, whole and damaged."""

import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phasecycle
from gadgets.mrd.readouts import HEAD
from phasecycle import InputError
from phasecycle.readers.sources import open_raw
from tests.support.arrays import blobs, every, gaussian
from tests.support.findings import codes
from tests.support.streams import acquire, flag
from tests.support.twix import NOISEADJSCAN, block, write_twix

PLANE, CHANNELS, REFERENCE, RETRO_GATED_END = (40, 32), range(4), 1 << 22, 1 << 46
SCAN = acquire(blobs((1, *PLANE)))
NOISE = gaussian(np.random.default_rng(1), (4, 512), 0.0014)


@pytest.fixture
def write(tmp_path):
    return partial(write_twix, tmp_path / "a.dat", stream=SCAN, shape=PLANE, te_ms=[4], noise=NOISE)


def heads_of(path):
    with open_raw(path) as raw:
        return np.frombuffer(b"".join(readout.head for readout in raw), HEAD)


def test_the_older_form_gives_the_same_samples_and_keeps_its_phase_oversampling(write):
    shown = {"sSliceArray.asSlice[0].dPhaseFOV": 64}
    path = write(is_vb=True, protocol=shown, config={"phaseOversampling": 0.25, "NImageLins": 32})
    with open_raw(path) as raw:
        assert np.array_equal([readout.data for readout in raw], SCAN.data)
        assert raw.header.triple("encodedSpace/fieldOfView_mm")[1] == 80
    images = phasecycle.reconstruct(path)
    assert images.pixel_mm == (2, 2) and images["magnitude"].shape == (32, 32)


def test_interpolation_adds_no_lines_to_the_solve(write):
    with open_raw(write(protocol={"sKSpace.uc2DInterpolation": "0x1"}, config={"iPEFTLength": 80})) as raw:
        assert raw.header.triple("encodedSpace/matrixSize")[1] == 40


def test_a_little_noise_in_the_scan_yields_to_the_adjustments_and_on_xa_has_its_dwell_time(write):
    def noise(samples, **config):
        heads = heads_of(write(first=[block(NOISEADJSCAN, np.ones((4, samples)), CHANNELS)], config=config))
        return heads[heads["flags"] == flag("IS_NOISE_MEASUREMENT")][["number_of_samples", "sample_time_us"]].tolist()

    assert noise(256) == [(512, 5)]
    assert noise(1024) == [(1024, 7.5)]
    assert noise(1024, SoftwareVersions="syngo MR XA61") == [(1024, 5)]


def test_the_end_of_a_retro_gated_scan_is_its_last_readout(write):
    assert heads_of(write(last_mask=RETRO_GATED_END))["flags"][-1] == flag("LAST_IN_MEASUREMENT")


def test_coil_labels_follow_the_receivers(write):
    entry = "sCoilSelectMeas.aRxCoilSelectData[0].asList[{}].{}".format
    protocol = {entry(n, "sCoilElementID.tElement"): f'"B{n}"' for n in CHANNELS}
    with open_raw(write(protocol=protocol | {entry(n, "lADCChannelConnected"): 4 - n for n in CHANNELS})) as raw:
        assert [label[-2:] for label in raw.header.coil_labels] == ["B3", "B2", "B1", "B0"]


def test_a_reference_with_a_centre_of_its_own_is_no_cause_for_a_warning(write):
    reference = [block(REFERENCE, data, CHANNELS, line, centre=10) for line, data in enumerate(SCAN.data[10:30])]
    path = write(stream=SCAN[every(2, 40, 0)], first=reference, protocol={"sPat.ucRefScanMode": 4})
    images = phasecycle.reconstruct(path)
    assert not [code for code in codes(images) if "centre" in code] and not images.doubts


def test_readouts_with_bit_60_are_no_image_lines(write):
    plain = phasecycle.reconstruct(write())["magnitude"]
    stray = block(1 << 60, 50 * np.ones((4, PLANE[1])), CHANNELS, line=20, centre=20)
    assert np.array_equal(phasecycle.reconstruct(write(first=[stray]))["magnitude"], plain)


def test_opening_keeps_nothing_for_each_readout(write):
    peaks = []
    for count in (10, 10, 3000):  # the first imports
        path = write(first=[block(0, np.ones((4, 8)), CHANNELS)] * count)
        tracemalloc.start()
        with open_raw(path) as raw:
            peaks.append(tracemalloc.get_traced_memory()[1])
            assert raw.count == count + 41
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * 3000


@pytest.mark.parametrize("is_vb", [False, True])
@given(share=st.floats(0, 1), junk=st.binary(min_size=1, max_size=6))
def test_a_damaged_header_is_read_or_refused(tmp_path, is_vb, share, junk):
    whole = write_twix(tmp_path / "a.dat", SCAN[18:22], PLANE, [4], NOISE[:, :8], is_vb=is_vb).read_bytes()
    places = [*range(200), *range(10240 * (not is_vb), whole.rindex(b"ASCCONV END") + 250)]
    at = places[int(share * (len(places) - 1))]
    (tmp_path / "a.dat").write_bytes(whole[:at] + junk + whole[at + len(junk) :])
    with suppress(InputError), open_raw(tmp_path / "a.dat") as raw:
        assert sum(1 for _ in raw) == raw.count
