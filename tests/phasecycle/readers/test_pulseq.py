"""Sequences that PyPulseq writes, with samples summed along their gradients, under an unlabelled header."""

import warnings
from contextlib import suppress
from functools import partial

import numpy as np
import pypulseq as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phasecycle
from gadgets.mrd.readouts import CALIBRATION, CALIBRATION_AND_IMAGING, HEAD
from phasecycle import InputError
from phasecycle.scans.inputs import Input
from tests.support.arrays import blobs, decibels, gaussian
from tests.support.streams import Stream, acquire

N, FOV_M, THICK_M = 32, 0.192, 0.005
BODY = blobs((N, N))
PLACES_M = (np.indices((N, N))[::-1].reshape(2, -1) - N // 2) * FOV_M / N  # x and y
SYSTEM = pp.Opts(max_grad=60, grad_unit="mT/m", max_slew=180, slew_unit="T/m/s")
gradient = partial(pp.make_trapezoid, system=SYSTEM)
FIELD_HZ = 30.0
KINDS = CALIBRATION, CALIBRATION_AND_IMAGING


def excite(sequence, offset_m=0.0):
    pulse, select, rewind = pp.make_sinc_pulse(
        np.radians(5), duration=1e-3, slice_thickness=THICK_M, return_gz=True, system=SYSTEM, use="excitation"
    )
    pulse.freq_offset = select.amplitude * offset_m
    sequence.add_block(pulse, select)
    sequence.add_block(rewind)


def lines(order=range(N), echoes=1, axes="xy", slices_m=(0,), blip=False, samples=2 * N, on_ramps=False):
    """Bipolar trains, twofold oversampled."""
    sequence = pp.Sequence(SYSTEM)
    on_top = 0.88 if on_ramps else 1  # the share of the line that is read on the flat top
    read = gradient(axes[0], flat_area=on_top * N / FOV_M, flat_time=64e-5, rise_time=1e-4)
    adc = pp.make_adc(samples, duration=64e-5 + 128e-6 * on_ramps, delay=1e-4 - 64e-6 * on_ramps)
    sequence.add_block(adc, pp.make_delay(1e-3))  # of noise
    for line in order:
        for offset_m in slices_m:
            excite(sequence, offset_m)
            sequence.add_block(
                gradient(axes[0], area=-read.area / 2, duration=1e-3),
                gradient(axes[1], area=(line - N // 2) / FOV_M + 1e-9, duration=1e-3),
            )
            for echo in range(echoes):
                sequence.add_block(pp.scale_grad(read, (-1) ** echo), adc)
                sequence.add_block(gradient(axes[1], area=blip / FOV_M + 1e-9, duration=3e-4))
    return sequence


def spokes(count=52):
    sequence, read = pp.Sequence(SYSTEM), gradient("x", flat_area=N / FOV_M, flat_time=64e-5, rise_time=1e-4)
    for angle in np.pi * np.arange(count) / count + 0.01:
        excite(sequence)
        sequence.add_block(*pp.rotate(gradient("x", area=-read.area / 2, duration=1e-3), angle=angle, axis="z"))
        sequence.add_block(*pp.rotate(read, angle=angle, axis="z"), pp.make_adc(2 * N, duration=64e-5, delay=1e-4))
    return sequence


def scanned(sequence, folder, name="scan.seq"):
    """As a Siemens scanner gives it: the line counter only counts, and the header is a stock one."""
    sequence.set_definition("FOV", [FOV_M, FOV_M, THICK_M])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sequence.write(str(folder / name), check_timing=False)
    points, _, excited, _, times = sequence.calculate_kspace()
    latest = np.searchsorted(excited, times) - 1
    signal = np.exp(2j * np.pi * points[:2].T @ PLACES_M) @ BODY.ravel() / N
    signal *= np.exp(2j * np.pi * FIELD_HZ * (times - np.take(excited, latest))) * (latest >= 0)
    data = (signal + gaussian(np.random.default_rng(0), signal.shape, 0.002)).reshape(
        len(sequence.adc_times()[1]), 1, -1
    )
    stock = acquire(np.ones((1, 64, 64)), vendor="SIEMENS", count=1).edited("<maximum>63", "<maximum>0")
    heads = stock.heads[[0] * len(data)]
    heads["idx"]["kspace_encode_step_1"] = np.arange(len(data))
    return Stream(stock.xml, heads, list(data)).write(folder / "scan.h5")


CENTRIC = sorted(range(N), key=lambda line: abs(line - N // 2))


@pytest.mark.parametrize(
    "make",
    [partial(lines, CENTRIC), partial(lines, range(N)[::-1], axes="yx"), partial(lines, on_ramps=True), spokes],
    ids=["centric", "read along y", "on the ramps", "spokes"],
)
def test_the_image_lies_where_the_gradients_put_it(tmp_path, make):
    images = phasecycle.reconstruct(scanned(make(), tmp_path))
    is_turned = abs(images.affine[1, 0]) > 1
    assert decibels(images["magnitude"].T if is_turned else images["magnitude"], BODY) > 29
    assert images.pixel_mm == pytest.approx((6, 6), rel=1e-3) and not images.doubts
    assert images.provenance.sha256.keys() == {"input", "sequence"}


def test_a_sign_that_the_samples_show_places_the_image_as_the_typed_one_does(tmp_path):
    sequence = lines(echoes=6)
    scanned(sequence, tmp_path)
    points, _, excited, _, times = sequence.calculate_kspace()
    latest = np.searchsorted(excited, times) - 1
    peaks_hz = 63.87 * np.array([-3.8, -3.4, -2.6, -0.39, 0.6])
    fat = np.exp(2j * np.pi * np.outer(times - np.take(excited, latest), peaks_hz)) @ [0.09, 0.69, 0.13, 0.04, 0.05]
    waves = np.exp(2j * np.pi * points[:2].T @ PLACES_M) * (latest >= 0)[:, None] / N
    is_fat = PLACES_M[0] > 0.02
    samples = waves @ (BODY.ravel() * ~is_fat) + fat * (waves @ (BODY.ravel() * is_fat))
    samples = (samples + gaussian(np.random.default_rng(0), samples.shape, 0.002))[:, None]
    run = partial(phasecycle.reconstruct, samples, sequence=tmp_path / "scan.seq", field_strength_t=1.5)
    images = run()
    assert images.provenance.adopted == {"precession": "1"}
    assert decibels(images["fat"], run(precession=1)["fat"]) > 35
    assert images["fat"].ravel()[is_fat].sum() > 0.8 * images["fat"].sum()


def test_lines_labelled_as_a_reference_alone_calibrate_and_are_no_image(tmp_path):
    def flags_of(is_imaging):
        sequence = lines([*range(12, 20), *range(N)] if not is_imaging else range(N))
        readouts = [number for number in sequence.block_events if sequence.get_block(number).adc][1:]
        labelled = pp.Sequence(SYSTEM)
        for number in sequence.block_events:
            if number in readouts:
                row = readouts.index(number)
                is_reference = 12 <= row < 20 if is_imaging else row < 8
                labelled.add_block(pp.make_label("REF", "SET", is_reference), pp.make_label("IMA", "SET", is_imaging))
            labelled.add_block(sequence.get_block(number))
        (folder := tmp_path / str(is_imaging)).mkdir()
        with Input(scanned(labelled, folder)).open() as raw:
            heads = np.frombuffer(b"".join(readout.head for readout in raw), HEAD)
            mode = raw.header.text("encoding/parallelImaging/calibrationMode")
        return mode, *(np.count_nonzero(heads["flags"] & np.uint64(kind)) for kind in KINDS)

    assert flags_of(is_imaging=False) == ("separate", 8, 0)
    assert flags_of(is_imaging=True) == ("", 0, 8)


def test_echoes_get_their_times_and_directions_and_slices_their_places(tmp_path):
    raw = scanned(lines(echoes=3, slices_m=(0.01, -0.01, 0)), tmp_path, "other.seq")
    scan = phasecycle.read(raw, sequence=tmp_path / "other.seq")
    assert np.diff(scan.te_ms) == pytest.approx([1.14, 1.14], abs=1e-3)
    images = phasecycle.reconstruct(scan, application="field_map")
    assert np.median(images["field_map"][:, BODY > 0.3], axis=1) == pytest.approx([FIELD_HZ] * 3, abs=1)
    assert images.affine[2, 2:] == pytest.approx([10, -10], abs=0.02)
    assert scan.header.number("sequenceParameters/flipAngle_deg") == pytest.approx(5, abs=0.05)


def test_echo_planar_scans_and_other_scans_sequences_are_refused(tmp_path):
    with pytest.raises(InputError, match="echo-planar"):
        phasecycle.reconstruct(raw := scanned(lines([0], echoes=N, blip=True), tmp_path))
    for other, told in ((lines(range(30)), "31 readouts of 64"), (lines(samples=N), "33 readouts of 32")):
        (tmp_path / "other").mkdir(exist_ok=True)
        scanned(other, tmp_path / "other")
        with pytest.raises(InputError, match=f"{told} samples, but the data have 33 readouts of 64"):
            phasecycle.reconstruct(raw, sequence=tmp_path / "other" / "scan.seq")


def test_without_its_sequence_a_scan_is_doubted_or_refused_and_the_remedy_works(tmp_path):
    raw = scanned(lines(range(N)[::-1]), tmp_path, "other.seq")
    assert "--sequence" in phasecycle.reconstruct(raw).doubts[0]
    raw.unlink()
    with pytest.raises(InputError, match=r"--sequence\. So many lines"):
        phasecycle.reconstruct(scanned(lines(echoes=4), tmp_path, "other.seq"))
    assert not phasecycle.reconstruct(raw, sequence=tmp_path / "other.seq", application="partial_fourier").doubts


def test_a_labelled_scan_is_not_lost_to_a_stray_sequence(tmp_path):
    scanned(lines(range(8)), tmp_path).unlink()
    images = phasecycle.reconstruct(acquire(BODY[None]).write(tmp_path / "scan.h5"))
    assert decibels(images["magnitude"], BODY) > 35 and "sequence_unused" in [one.code for one in images.findings]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    raw = scanned(lines(range(12, 20)), tmp_path_factory.mktemp("small"))
    return raw, raw.with_suffix(".seq").read_text()


def placed(raw, sequence):
    with Input(raw, sequence=sequence).open() as scan:
        return [readout.head for readout in scan]


@pytest.mark.parametrize(("encoding", "ending"), [("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("cp1252", "\n")])
def test_a_sequence_reads_alike_however_it_was_saved(small, tmp_path, encoding, ending):
    raw, text = small
    (tmp_path / "a.SEQ").write_bytes(f"# Jürgen's\n{text}".replace("\n", ending).encode(encoding))
    assert placed(raw, tmp_path / "a.SEQ") == placed(raw, None)


@given(st.floats(0, 0.5), st.integers(0, 12), st.sampled_from(["", "0", "-1", "nan", "1e9", "\n", "x", "[ADC]\n"]))
def test_a_damaged_sequence_is_read_or_refused(small, tmp_path, share, length, word):
    raw, text = small
    at = int(share * text.index("[SHAPES]") * 2)
    (tmp_path / "a.seq").write_text(text[:at] + word + text[at + length :])
    with suppress(InputError):
        assert len(placed(raw, tmp_path / "a.seq")) == 9
