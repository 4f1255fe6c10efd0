"""Headers that claim one thing, and samples that show another."""

import subprocess

import h5py
import numpy as np
import pytest

from gadgets.intake.arrival.noise import NoiseScan
from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from phasecycle.readers.sources import open_raw, read_noise, sibling_noise
from recon import InputError
from tests.support.arrays import axes_of, blobs, decibels, every, gaussian, relative_error, transform, with_phase
from tests.support.programs import phasecycle
from tests.support.streams import DWELL_US, TRUTH, Images, acquire, flag, limit, plain, settings_of

PLAIN, FULL = plain(), acquire(with_phase(TRUTH))
REFERENCE, SURVEY = flag("IS_PARALLEL_CALIBRATION"), flag("IS_SURFACECOILCORRECTIONSCAN_DATA")
CENTRE = limit("kspace_encoding_step_1", 48, 24)


def mode(stream, name, more=""):
    return stream.edited(
        "</trajectory>",
        f"</trajectory><parallelImaging><calibrationMode>{name}</calibrationMode>{more}</parallelImaging>",
    )


def noisy(stream, sigma, seed=5):
    random = np.random.default_rng(seed)
    return stream.changed(lambda data: data + sigma * gaussian(random, data.shape))


def in_system(stream, content):
    return stream.edited("</systemVendor>", f"</systemVendor>{content}")


def labelled(stream, numbers):
    return in_system(stream, "".join(f"<coilLabel><coilName>B{n}</coilName></coilLabel>" for n in numbers))


@pytest.fixture(scope="module")
def usual():
    return PLAIN.reconstruct().volume()


def test_a_noisy_separate_reference_unfolds_as_embedded_lines_do():
    scan = noisy(acquire(with_phase(TRUTH), count=8), 0.08)
    embedded = scan[every(2, 48, 24)].reconstruct().volume()
    separate = (
        mode(scan[12:36].changed(lambda d: 5 * d, flags=REFERENCE) + scan[::2], "separate").reconstruct().volume()
    )
    assert decibels(separate, TRUTH) > decibels(embedded, TRUTH) - 2.5


@pytest.mark.parametrize("size", [32, 64])
def test_the_ismrmrd_generators_small_scans_unfold(tool, tmp_path, size):
    generator = tool("ismrmrd_generate_cartesian_shepp_logan")
    subprocess.run([generator, "-m", str(size), "-a", "2", "-o", tmp_path / "raw.h5"], check=True, capture_output=True)
    with open_raw(tmp_path / "raw.h5") as raw, h5py.File(tmp_path / "raw.h5") as file:
        images = Images(Pipeline(Planner(raw.header, settings_of(device="cpu"))).images(raw))
        phantom, coils = (file[f"dataset/{name}"][0].view("c8") for name in ("phantom", "csm"))
    truth = abs(phantom) * np.linalg.norm(coils, axis=0)
    assert np.corrcoef(images.volume(repetition=0).ravel(), truth.ravel())[0, 1] > 0.95


@pytest.mark.parametrize("lacks", ["resolution", "oversampling"])
def test_a_reference_with_a_shorter_readout(lacks):
    wide = acquire(np.pad(with_phase(TRUTH), [(0, 0), (0, 0), (20, 20)]), recon=TRUTH.shape)
    shorten = {
        "resolution": lambda d: d[:, 20:60],
        "oversampling": lambda d: transform(transform(d, 1, inverse=True)[:, 20:60], 1),
    }[lacks]
    reference = wide[12:36].changed(shorten, flags=REFERENCE, center_sample=20)
    assert decibels(mode(reference + wide[::2], "separate").reconstruct().volume(), TRUTH) > 33


@pytest.mark.parametrize("declared", [None, "embedded"])
def test_a_reference_that_is_separate_whatever_the_header_says(declared):
    stream = FULL[12:36].changed(lambda d: -3j * d, flags=REFERENCE) + FULL[::2] + FULL[::2].changed(repetition=1)
    images = (mode(stream, declared) if declared else stream).reconstruct()
    assert min(decibels(images.volume(repetition=n), TRUTH) for n in (0, 1)) > 36
    assert "kept apart" in images.warnings


@pytest.mark.parametrize("gain", [1 / 100, 1 / 4, 4, 100])
def test_a_noise_scan_of_another_gain_yields_to_the_data(gain):
    scan = noisy(plain(count=8), 0.05)
    right, wrong = ((scan.noise_scan(0.05 * factor) + scan).reconstruct() for factor in (1, gain))
    assert "noise scan" not in right.warnings
    assert "noise scan disagrees" in wrong.warnings
    assert relative_error(wrong.volume(), right.volume()) < 0.02


def test_signal_at_the_edge_of_k_space_is_not_taken_for_noise():
    scan = acquire(with_phase(blobs((1, 48, 40), 0)), count=2)
    assert "noise scan" not in (scan.noise_scan() + scan).reconstruct().warnings


def noise_of(stream):
    scan = None
    for readout in stream.readouts():
        scan = NoiseScan.add(scan, readout, Header(stream.xml.encode()).coil_labels)
    return scan


def test_noise_channels_are_matched_by_label():
    sigmas, order = np.array([[1.0], [2], [3], [4], [5]]), [3, 0, 4, 2, 1]
    noise = noise_of(labelled(plain(count=5).noise_scan(1).changed(lambda d: (d * sigmas)[order]), order))
    covariance = noise.covariance(4, DWELL_US, Header(labelled(PLAIN, [0, 1, 2, 4]).xml.encode()))
    assert np.sqrt(np.diag(covariance).real) == pytest.approx([1, 2, 3, 5], rel=0.1)
    assert noise.covariance(5, DWELL_US, Header(labelled(PLAIN, range(1, 6)).xml.encode())) is None


def test_a_loud_channel_in_the_wrong_place_is_noticed():
    loud = np.array([1, 1, 1, 25.0])[:, None]
    scan = noisy(PLAIN, 0.01 * loud)
    images = (scan.noise_scan(0.01).changed(lambda d: d * loud[::-1]) + scan).reconstruct()
    assert "noise scan disagrees" in images.warnings
    right = (scan.noise_scan(0.01).changed(lambda d: d * loud) + scan).reconstruct()
    assert decibels(images.volume(), right.volume()) > 30


@pytest.mark.parametrize("named", [False, True])
def test_the_noise_scan_is_found_in_another_group(tmp_path, named):
    path, scan = tmp_path / "raw.h5", PLAIN
    PLAIN.noise_scan(3).edited("<patientPosition>", "<measurementID>n1</measurementID><patientPosition>").write(
        path, "a"
    )
    if named:
        PLAIN.noise_scan(7).write(path, "c")
        dependency = "<dependencyType>Noise</dependencyType><measurementID>n1</measurementID>"
        scan = PLAIN.edited(
            "<protocolName>", f"<measurementDependency>{dependency}</measurementDependency><protocolName>"
        )
    with open_raw(scan.write(path, "b"), "b") as raw:
        for noise in (sibling_noise(path, raw), read_noise(path, raw.header)):
            assert noise.covariance(4, DWELL_US, raw.header)[0, 0].real == pytest.approx(9, rel=0.15)


MISSING = FULL[~np.isin(FULL.lines, PLAIN.lines)]
BODY_COIL = (FULL + FULL.changed(average=1)).changed(lambda d: 3 * d[:2], flags=0)
NOT_THE_SCAN = {
    "lines of zeros": MISSING.changed(lambda d: 0 * d) + PLAIN,
    "an average of zeros": PLAIN + PLAIN.changed(lambda d: 0 * d, average=1),
    "more body-coil lines": BODY_COIL + PLAIN,
    "more body-coil lines, declared": in_system(BODY_COIL + PLAIN, "<receiverChannels>4</receiverChannels>"),
    "a survey over all lines": FULL.changed(lambda d: 3j * d, flags=SURVEY) + PLAIN,
    "a short survey with sets": FULL.changed(lambda d: d[:, 10:30], flags=SURVEY, set=1, center_sample=10) + PLAIN,
    "a survey with slices of its own": FULL.changed(flags=SURVEY | flag("LAST_IN_SLICE"), slice=3) + PLAIN,
    "a survey in its own encoding space": FULL.changed(flags=SURVEY, encoding_space_ref=1) + PLAIN,
    "a matrix from arithmetic": PLAIN.edited("<y>48</y>", "<y>47.9996</y>").edited("<center>24", "<center>23.9999"),
    "a slice that tracks the breath": PLAIN.changed(position=np.outer(np.sin(PLAIN.lines - 24), [0, 0, 3])),
}


@pytest.mark.parametrize("name", NOT_THE_SCAN)
def test_only_the_scan_makes_the_image(name, usual):
    assert relative_error(NOT_THE_SCAN[name].reconstruct().volume(), usual) < 3e-3


def test_a_partial_echo_stored_as_zeros():
    padded, short = (
        PLAIN.changed(lambda d: d * (np.arange(40) >= 12)),
        PLAIN.changed(lambda d: d[:, 12:], center_sample=8),
    )
    assert relative_error(padded.reconstruct().volume(), short.reconstruct().volume()) < 1e-5


def spiked(stream, sample=31, size=2):
    stream = stream.changed(lambda d: d.copy(), scan_counter=np.arange(len(stream.data)))
    stream.data[-2][:, sample] += size * max(abs(data).max() for data in stream.data)
    return stream


@pytest.mark.parametrize("size", [2, 0.1])
def test_a_spike_is_dropped_and_does_not_move_the_centre(size):
    clean = PLAIN.edited("Acme", "Philips")
    images = spiked(clean, size=size).reconstruct()
    assert relative_error(images.volume(), clean.reconstruct().volume()) < 0.005
    assert "was a spike" in images[0].text("ImageComments")


def test_a_spike_at_the_centre_of_its_readout_is_named():
    stream = spiked(PLAIN, sample=21).edited("Acme", "Philips")
    with pytest.raises(InputError, match=r"\(line 44\) has a spike at sample 21.*center_line=24"):
        stream.reconstruct()
    warnings = stream.reconstruct(center_line=24).warnings
    assert "Check these images: readout 24 (line 44) has a spike" in warnings
    assert "center_sample" not in warnings


ALTERNATING = FULL.changed(flags=np.where(FULL.lines % 2, flag("IS_REVERSE"), np.uint64(0)))
WRONG_IMAGES = {
    "echo-planar": [
        ALTERNATING,
        FULL.edited("</TE>", "</TE><sequence_type>EPI</sequence_type>"),
        FULL.edited("cartesian", "epi"),
    ],
    "multiband factor 2": [mode(PLAIN, "embedded", "<multiband><multiband_factor>2</multiband_factor></multiband>")],
    "2 measurements": [PLAIN[6:14].changed(measurement_uid=9) + PLAIN],
    "no averages": [
        PLAIN.changed(position=(0, 0, 6), average=1) + PLAIN,
        PLAIN[:3].changed(position=(0, 0, 90)) + PLAIN,
        PLAIN + PLAIN.changed(slice_dir=(1, 0, 0), read_dir=(0, 0, 1), average=1),
    ],
    "fieldOfView_mm/x is '80,0'": [PLAIN.edited("<x>80</x>", "<x>80,0</x>")],
    "VENC_0 is 'NP.FLOAT64.150.0.'": [(PLAIN + PLAIN.changed(set=1)).with_parameters(VENC_0="NP.FLOAT64(150.0)")],
    "TE is '1,2'": [(PLAIN + PLAIN.changed(contrast=1)).edited("<TE>4</TE>", "<TE>1,2</TE><TE>2,4</TE>")],
}


@pytest.mark.parametrize(("cause", "stream"), [(cause, s) for cause, streams in WRONG_IMAGES.items() for s in streams])
def test_what_would_give_a_wrong_image_is_refused_by_name(cause, stream):
    with pytest.raises(InputError, match=cause):
        stream.reconstruct()


def test_an_unreadable_label_costs_no_image(usual):
    images = PLAIN.edited("<TE>4</TE>", "<TE>4,5</TE>").reconstruct()
    assert "'4,5'" in images.warnings
    assert relative_error(images.volume(), usual) < 1e-6


ALONG = np.arange(40) - 20.0
TRAJECTORIES = {
    "cartesian": lambda line: [ALONG / 40, 0 * ALONG + (line - 24) / 48],
    "radial": lambda line: [ALONG * np.cos(line * np.pi / 48), ALONG * np.sin(line * np.pi / 48)],
    "ramp-sampled": lambda line: [20 * np.sin(ALONG / 15)],
    "off the grid": lambda line: [ALONG, 0 * ALONG + line + 0.5 * np.sin(line) * (line % 5)],
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_stored_trajectory_must_agree_with_the_header(name, usual):
    readouts = [
        readout._replace(trajectory=np.array(TRAJECTORIES[name](int(line)), "f4").T)
        for readout, line in zip(PLAIN.readouts(), PLAIN.lines, strict=True)
    ]
    images = Pipeline(Planner(Header(PLAIN.xml.encode()), settings_of(device="cpu"))).images(readouts)
    if name == "cartesian":
        assert relative_error(Images(images).volume(), usual) < 1e-6
    else:
        with pytest.raises(InputError, match="stored trajectories"):
            list(images)


def contrasts(te_ms, count=None, turn_hz=40):
    times = np.array(te_ms or [0] * count)[:, None, None, None] / 1e3
    scales = 0.8 ** np.arange(count or len(te_ms))[:, None, None, None]
    return acquire(
        scales * with_phase(TRUTH) * np.exp(2j * np.pi * turn_hz * axes_of(TRUTH.shape)[2] * times), te_ms=te_ms
    )


SETS = FULL + FULL.changed(lambda d: 0.8 * d, set=1)
NO_JOINT_MODEL = {
    "spin echoes": (contrasts((11, 22.5)).edited("</TR>", "</TR><sequence_type>TSE</sequence_type>"), "water_fat"),
    "are spin echoes": (contrasts((11, 22.5, 34), turn_hz=0), "water_fat"),
    "in phase": (contrasts((4.6, 6.9)), "water_fat"),
    "inversion times": (contrasts((3,), 2).edited("</TE>", "</TE><TI>100</TI><TI>900</TI>"), "water_fat"),
    "0 echo times": (contrasts((), 2), "water_fat"),
    "no field strength": (contrasts((4, 5.1)).edited("127732434", ""), "water_fat"),
    "implausible": (contrasts((0.0012, 0.0024)), "water_fat"),
    "no VENC": (SETS, "flow"),
    "no built-in": ((SETS + FULL.changed(set=2)).with_parameters(VENC_0=100), "flow"),
    "no joint model": (SETS + SETS.changed(contrast=1), "flow"),
}


@pytest.mark.parametrize("cause", NO_JOINT_MODEL)
def test_auto_gives_an_image_of_each_where_a_named_application_refuses(cause):
    stream, application = NO_JOINT_MODEL[cause]
    images = stream.reconstruct()
    assert (cause in images.warnings) != (cause == "in phase")  # that is an ordinary field map
    assert {image.role for image in images} == {"magnitude", "phase", *["field_map"] * (cause == "in phase")}
    sizes = {round(float(image.pixels.sum() / TRUTH.sum()), 1) for image in images.of()}
    assert {1, 0.8} <= sizes
    assert len({image.identity for image in images}) == len(images)
    with pytest.raises(InputError, match=cause):
        stream.reconstruct(application=application)


def test_widely_spaced_gradient_echoes_are_not_taken_for_spin_echoes():
    assert contrasts((3, 8.2, 13.4)).reconstruct().of("fat_fraction")


def test_a_placeholder_header_is_refused_with_all_the_settings_that_mend_it():
    stale = FULL.edited(CENTRE, limit("kspace_encoding_step_1", 1, 8))
    for _ in ("encoded", "recon"):
        stale = stale.edited("<x>40</x><y>48</y>", "<x>16</x><y>16</y>")
    with pytest.raises(InputError, match="placeholder") as refusal:
        stale.reconstruct()
    settings = dict(word.strip(",").split("=") for word in str(refusal.value).split() if "=" in word)
    assert set(settings) == {"encoded_matrix", "center_line", "recon_matrix"}
    for given in (settings, {"encoded_matrix": "40,48,1"}):
        assert decibels(stale.reconstruct(**given).volume(), TRUTH) > 45


@pytest.mark.parametrize(
    ("start", "named"),
    [
        (b"yardl\1\0\0\0", "mrd-python"),
        (b"\0\0\0\0\2\0\0\0" + bytes(10240) + b"\4\0\0\0Config\0", "Siemens twix"),
        (b"\1\0\5\0\4\0\0\0Config\0", "Siemens twix"),
    ],
)
def test_other_formats_are_named(tmp_path, start, named):
    (tmp_path / "raw").write_bytes(start + bytes(999))
    with pytest.raises(InputError, match=named):
        open_raw(tmp_path / "raw")


def test_a_file_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    path = PLAIN.write(tmp_path / "raw.h5")
    with h5py.File(path, "a"):
        run = phasecycle("info", path, status=2)
    assert "open for writing in another program" in run.stderr
