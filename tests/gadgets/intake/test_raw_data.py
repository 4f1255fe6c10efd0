"""The forms in which converters and sequences deliver a scan."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import Settings
from tests.support.arrays import blobs, decibels, every, gaussian, relative_error, transform, with_phase
from tests.support.streams import DWELL_US, TRUTH, acquire, flag, limit, plain, settings_of, several_slices

PLAIN = plain()
FULL = acquire(with_phase(TRUTH))
CENTRE = limit("kspace_encoding_step_1", 48, 24)
SEPARATE = "</trajectory><parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"


@pytest.fixture(scope="module")
def usual():
    return PLAIN.reconstruct().volume()


def junk(data):
    return gaussian(np.random.default_rng(1), data.shape, 9)


def siemens(stream):
    """Siemens data run against the direction vectors."""
    return stream.edited("Acme", "SIEMENS")


def mirrored(volume):
    return np.roll(volume[..., ::-1, ::-1, ::-1], [1 - n % 2 for n in volume.shape[-3:]], (-3, -2, -1))


AUXILIARY = [
    "IS_NAVIGATION_DATA",
    "IS_PHASECORR_DATA",
    "IS_HPFEEDBACK_DATA",
    "IS_DUMMYSCAN_DATA",
    "IS_RTFEEDBACK_DATA",
    "IS_PHASE_STABILIZATION_REFERENCE",
    "IS_PHASE_STABILIZATION",
]
SAME_SAMPLES = {
    "shuffled, without flags": PLAIN[np.random.default_rng(0).permutation(len(PLAIN.data))].changed(flags=0),
    "end flags on every line": PLAIN.changed(flags=flag("LAST_IN_SLICE") | flag("LAST_IN_MEASUREMENT")),
    "lines counted from the first": PLAIN.changed(kspace_encode_step_1=PLAIN.lines - 12).edited(
        CENTRE, limit("kspace_encoding_step_1", 36, 12)
    ),
    "no limits": PLAIN.edited("<encodingLimits>.*</encodingLimits>", ""),
    "centre left at zero": PLAIN.edited("<center>24", "<center>0").changed(center_sample=0),
    "two partitions declared for 2D": PLAIN.edited("<z>1</z>", "<z>2</z>"),
    "discarded samples": PLAIN.changed(
        lambda d: np.pad(d, [(0, 0), (5, 2)], constant_values=99), discard_pre=5, discard_post=2, center_sample=25
    ),
    "reversed lines": PLAIN[::2] + PLAIN[1::2].changed(lambda d: d[:, ::-1], flags=flag("IS_REVERSE")),
    "negative read direction": PLAIN.changed(read_dir=(-1, 0, 0)),
    "surface-coil flag": PLAIN.changed(flags=flag("IS_SURFACECOILCORRECTIONSCAN_DATA")),
    "embedded reference": PLAIN.changed(flags=np.where(PLAIN.lines % 2, flag("IS_PARALLEL_CALIBRATION"), np.uint64(0))),
    "uneven averages": PLAIN + PLAIN[4:12].changed(average=1),
    "segments": PLAIN.changed(segment=PLAIN.lines % 5),
    "a body-coil line": PLAIN[:1].changed(lambda d: junk(d)[:2]) + PLAIN,
    "a table far from home": PLAIN.changed(patient_table_position=(0, 0, -933995)),
    "untidy header": PLAIN.edited("<TR>9</TR>", "<TR/><novel>a &amp; b</novel>")
    .edited(' xmlns=".*?"', "")
    .edited("$", "\n\0"),
    **{name: PLAIN[9:12].changed(junk, flags=flag(name), position=50) + PLAIN for name in AUXILIARY},
}


@pytest.mark.parametrize("name", SAME_SAMPLES)
def test_the_form_of_the_samples_does_not_change_the_image(name, usual):
    images = SAME_SAMPLES[name].reconstruct()
    assert relative_error(images.volume(), usual) < 3e-3
    assert not images[0].head["position"].any()


@given(st.integers(24, 41), st.integers(17, 33), st.integers(1, 3), st.booleans())
def test_any_matrix_and_oversampling_keeps_the_centre(lines, samples, factor, mirror):
    truth = blobs((1, lines, samples))
    wide = np.zeros((1, lines + 5 * (factor - 1), samples * factor), complex)
    y, x = (n // 2 - m // 2 for n, m in zip(wide.shape[1:], truth.shape[1:], strict=True))
    wide[:, y : y + lines, x : x + samples] = with_phase(truth)
    stream = siemens(acquire(mirrored(wide), recon=truth.shape)) if mirror else acquire(wide, recon=truth.shape)
    assert decibels(stream.reconstruct().volume(), truth) > 45


def test_a_volume_with_slice_oversampling_from_siemens():
    truth = blobs((16, 24, 20))
    images = siemens(acquire(mirrored(with_phase(truth)), recon=(12, 24, 20))).reconstruct()
    assert decibels(images.volume(), truth[2:14]) > 45
    assert [image.height for image in images.of()] == pytest.approx(5 * np.arange(-6, 6))


@pytest.mark.parametrize("kept", [slice(20, 80), slice(0, 62)])
def test_asymmetric_echo_with_oversampling(kept):
    wide = np.pad(with_phase(TRUTH), [(0, 0), (0, 0), (20, 20)])
    stream = acquire(wide, every(2, 48), recon=TRUTH.shape).changed(lambda d: d[:, kept], center_sample=40 - kept.start)
    assert decibels(stream.reconstruct().volume(), TRUTH) > 38


def test_each_line_has_its_own_centre_sample():
    stream = PLAIN[::2] + PLAIN[1::2].changed(lambda d: d[:, 7:], center_sample=13)
    assert decibels(stream.reconstruct().volume(), TRUTH) > 38


def test_siemens_readouts_overrule_a_wrong_header_centre(usual):
    stream = siemens(PLAIN).edited("<center>24", "<center>19").changed(user=(0, 0, 0, 0, 0, 24, 0, 0))
    images = stream.reconstruct(mirror="off")
    assert relative_error(images.volume(), usual) < 1e-3
    assert "readouts at 24" in images.warnings


def test_philips_midpoints_are_not_taken_for_centres():
    stream = acquire(TRUTH + 0j, np.arange(48) >= 16, vendor="Philips")
    stream = stream.changed(lambda d: d[:, 12:], kspace_encode_step_1=stream.lines - 16, center_sample=14)
    images = stream.edited(CENTRE, limit("kspace_encoding_step_1", 32, 16)).reconstruct()
    assert decibels(images.volume(), TRUTH) > 38
    assert "peaks at line 8" in images.warnings


def test_reduced_resolution_is_interpolated():
    truth = blobs((1, 96, 40), 2)
    coarse = transform(transform(with_phase(truth), 3)[:, 24:72], 3, inverse=True)
    images = acquire(coarse, every(2, 48), voxel=(5, 4, 2), recon=(1, 80, 40), recon_fov=(5, 160, 80)).reconstruct()
    assert decibels(images.volume(), truth[:, 8:88]) > 38
    assert images[0].head["field_of_view"].tolist() == [80, 160, 5]


def test_lines_past_the_matrix_grow_the_grid():
    truth = blobs((1, 48, 40), 2)
    images = acquire(with_phase(truth)).edited("<y>48</y>", "<y>44</y>").reconstruct()
    assert decibels(images.volume(), truth) > 40
    assert "overrun" in images.warnings


def test_a_few_unexplained_duplicates_are_reported():
    assert "3 readouts repeat" in (PLAIN + PLAIN[:3]).reconstruct().warnings


def test_one_separate_reference_serves_later_repetitions():
    reference = FULL[12:36].changed(lambda d: 7j * d, flags=flag("IS_PARALLEL_CALIBRATION"))
    stream = (reference + FULL[::2] + FULL[::2].changed(lambda d: 2 * d, repetition=1)).edited(
        "</trajectory>", SEPARATE
    )
    images = stream.reconstruct()
    assert decibels(images.volume(repetition=0), TRUTH) > 36
    assert relative_error(images.volume(repetition=1), 2 * images.volume(repetition=0)) < 1e-3


def test_a_reference_in_its_own_encoding_space():
    small = (
        acquire(with_phase(TRUTH))
        .xml.split("encoding>")[1]
        .replace("<y>48</y>", "<y>24</y>")
        .replace(CENTRE, limit("kspace_encoding_step_1", 24, 12))
    )
    reference = FULL[12:36].changed(
        flags=flag("IS_PARALLEL_CALIBRATION"), encoding_space_ref=1, kspace_encode_step_1=np.arange(24)
    )
    stream = (reference + FULL[::2]).edited("</encoding>", f"</encoding><encoding>{small}encoding>")
    assert decibels(stream.reconstruct().volume(), TRUTH) > 36


@pytest.mark.parametrize("counter", ["phase", "repetition"])
def test_interleaved_frames_calibrate_each_other(counter):
    images = (FULL[::2] + FULL[1::2].changed(**{counter: 1})).reconstruct()
    assert min(decibels(images.volume(**{counter: n}), TRUTH) for n in (0, 1)) > 36


def test_slices_share_one_scale_in_any_order(usual):
    stream = several_slices(3)
    interleaved = stream[np.argsort(stream.lines, kind="stable")].changed(flags=0)
    for volume in (stream.reconstruct().volume(), interleaved.reconstruct().volume()):
        assert relative_error(volume, usual * np.arange(1, 4)[:, None, None]) < 2e-3


def test_a_slice_is_sent_while_the_next_is_acquired():
    stream, first_image = several_slices(2), threading.Event()

    def readouts():
        *early, last = stream.readouts()
        yield from early
        assert first_image.wait(120)
        yield last

    images = Pipeline(Planner(Header(stream.xml.encode()), settings_of(device="cpu"))).images(readouts())
    assert next(images).head["slice"] == 0
    first_image.set()
    assert [int(image.head["slice"]) for image in images] == [0, 1, 1]


def test_late_readouts_replace_an_image_sent_too_early():
    stream = several_slices(2, FULL)
    late = (stream.index["slice"] == 0) & (stream.lines < 9)
    first, replacement = (stream[~late] + stream[late]).reconstruct().of(slice=0)
    assert first.identity == replacement.identity
    assert relative_error(replacement.pixels, FULL.reconstruct().volume()) < 1e-5


def test_a_noise_scan_whitens_a_noisy_coil():
    random, loud = np.random.default_rng(0), np.arange(6)[:, None] == 2
    stream = plain(count=6)
    noise, data = (
        part.changed(lambda d: d + loud * gaussian(random, d.shape, 0.2)) for part in (stream.noise_scan(), stream)
    )
    whitened, ignored = (noise + data).reconstruct().volume(), data.reconstruct().volume()

    def roughness(image):
        flat = abs(TRUTH - 0.6) < 0.002
        return np.std(np.diff(image, axis=-1, prepend=0)[flat]) / image[flat].mean()

    assert roughness(whitened) < 0.5 * roughness(ignored)


def test_the_noise_level_follows_the_dwell_time():
    def covariance(dwell):
        stream = PLAIN.noise_scan().changed(sample_time_us=dwell) + PLAIN
        (job,) = Planner(Header(stream.xml.encode()), Settings()).plan(stream.readouts())
        return job.measurements[0].noise_covariance

    np.testing.assert_allclose(covariance(4 * DWELL_US), 4 * covariance(DWELL_US))
    assert np.trace(covariance(DWELL_US)).real / 4 == pytest.approx(0.002**2, rel=0.1)


@pytest.mark.parametrize("averages", [1, 4])
def test_the_noise_level_is_that_of_the_averaged_samples(averages):
    random = np.random.default_rng(0)
    stream = PLAIN.noise_scan().changed(lambda d: gaussian(random, d.shape, 0.1))
    for average in range(averages):
        stream += PLAIN.changed(lambda d: d + gaussian(random, d.shape, 0.1), average=average)
    (clean,), (job,) = (Planner(Header(one.xml.encode()), Settings()).plan(one.readouts()) for one in (PLAIN, stream))
    noise = job.measurements[0].kspace.data - clean.measurements[0].kspace.data
    assert np.diag(job.measurements[0].noise_covariance).real.mean() == pytest.approx(noise.var(), rel=0.1)


def test_images_record_version_and_settings_and_logs_name_no_patient(caplog):
    caplog.set_level("INFO", "phasecycle")
    magnitude, phase = PLAIN.changed(read_dir=0).reconstruct(phase_weight=2)
    assert magnitude.text("PhaseCycleVersion")
    assert "phase_weight=2" in magnitude.meta["PhaseCycleSettings"]
    assert (phase.text("PhaseCycleUnits"), phase.pixels.dtype) == ("rad", np.float32)
    assert "direction vectors" in caplog.text
    assert "Secret" not in caplog.text
