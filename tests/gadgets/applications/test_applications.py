"""What water/fat and flow take from headers, flags and time stamps."""

import numpy as np
import pytest

from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from gadgets.settings import Settings
from phasecycle.simulate.scans import Simulation
from tests.support.arrays import axes_of, dixon_phantom, every, pipe_phantom, with_phase
from tests.support.streams import acquire, flag, several_slices

TE_MS = (1.2, 2.2, 3.2, 4.2)
ECHOES, FRACTION, _, FLAT = dixon_phantom(TE_MS, (1, 48, 44))
DIXON = acquire(ECHOES, every(2, 48), te_ms=TE_MS)
MAGNITUDE, PROFILE = pipe_phantom((1, 40, 36), (1, 0, 0))


def fraction_error(images, **counters):
    return np.quantile(abs(images.volume("fat_fraction", **counters) - FRACTION)[FLAT], 0.95)


def bipolar(flags):
    odd = DIXON.index["contrast"] % 2 == 1
    return DIXON[~odd] + DIXON[odd].changed(lambda data: data[:, ::-1], flags=flags)


def test_aliasing_left_in_three_echoes_swaps_no_patch():
    scan = Simulation("water_fat", (1, 224, 224), acceleration=4, te_ms=(1.9, 2.7, 3.5), noise=0.002, seed=1)
    images = Pipeline(Planner(Header(scan.header()), Settings())).images(scan.readouts())
    assert scan.score({image.role: image.pixels[None, None] for image in images})["rmse_points"] < 2


def test_water_fat_roles_and_consistency():
    images = DIXON.reconstruct()
    assert {image.role for image in images} == {
        "water",
        "fat",
        "in_phase",
        "opposed_phase",
        "fat_fraction",
        "field_map",
        "r2star",
        "fit_error",
    }
    assert fraction_error(images) < 2
    water, fat = images.volume("water")[FLAT], images.volume("fat")[FLAT]
    np.testing.assert_allclose(images.volume("in_phase")[FLAT], water + fat, atol=0.05)
    np.testing.assert_allclose(images.volume("opposed_phase")[FLAT], abs(water - fat), atol=0.05)


def test_reversed_echoes_by_flag_or_by_setting():
    assert fraction_error(bipolar(flag("IS_REVERSE")).reconstruct()) < 2
    assert fraction_error(bipolar(0).reconstruct(readout_polarity="bipolar")) < 2


def test_unflagged_mirrored_echoes_are_turned_round():
    lopsided = acquire(np.roll(ECHOES, 3, -1) * np.linspace(0.3, 1, 44), te_ms=TE_MS)
    odd = lopsided.index["contrast"] % 2 == 1
    mirrored = lopsided[~odd] + lopsided[odd].changed(lambda data: data[:, ::-1])
    images = mirrored.reconstruct()
    assert images[0].provenance.adopted == {"readout_polarity": "bipolar"}
    assert np.array_equal(images.volume("water"), mirrored.reconstruct(readout_polarity="bipolar").volume("water"))
    assert not lopsided.reconstruct()[0].provenance.adopted
    assert "looks mirrored" in mirrored.reconstruct(readout_polarity="monopolar").warnings


def test_precession_follows_the_vendor_and_siemens_mirroring_keeps_it():
    assert fraction_error(acquire(ECHOES.conj(), te_ms=TE_MS, vendor="GE MEDICAL SYSTEMS").reconstruct()) < 2
    turned = np.roll(ECHOES[..., ::-1, ::-1], 1, (-2, -1))
    assert fraction_error(acquire(turned, te_ms=TE_MS, vendor="Siemens").reconstruct()) < 2


def test_settings_supply_what_the_header_lacks():
    bare = DIXON.edited("<TE>.*</TE>", "").edited("127732434", "0")
    assert fraction_error(bare.reconstruct(te_ms="1.2,2.2,3.2,4.2", field_strength_t=3)) < 2


def test_echo_by_echo_on_request():
    images = DIXON.reconstruct(application="partial_fourier").of()
    assert [(int(image.head["contrast"]), image.number("EchoTime")) for image in images] == list(enumerate(TE_MS))
    assert np.median(abs(images[2].pixels - abs(ECHOES[2, 0]))) < 0.01


def test_water_fat_slices_are_solved_together_and_keep_their_scale():
    images = several_slices(3, DIXON).reconstruct()
    assert max(fraction_error(images, slice=n) for n in range(3)) < 3
    assert [np.median(volume[FLAT[0]]) for volume in images.volume("in_phase")] == pytest.approx([1, 2, 3], rel=0.03)


def flow_scan(velocities, extra_phase=0):
    phases = np.pi / 100 * np.multiply.outer(velocities, PROFILE) + extra_phase
    images = with_phase(MAGNITUDE) * np.exp(1j * np.stack([0 * phases, phases], axis=1))
    return acquire(images[:, :, None], voxel=(5, 6, 6))


def test_the_assumed_scheme_and_trigger_times_reach_the_images():
    images = flow_scan([20, 80]).with_parameters(VENC_0=100, Flow_Dir=2).reconstruct()
    assert {image.role for image in images} == {"magnitude", "angiogram", "velocity_read"}
    assert not images.warnings and "directions of the encodes are the header's" in images[0].text("ImageComments")
    assert "'slice' is assumed" in flow_scan([20, 80]).with_parameters(VENC_0=100).reconstruct().warnings
    assert [image.number("PhaseCycleTriggerTime") for image in images.of("velocity_read")] == [0, 50]
    assert images.volume("velocity_read", phase=1).max() == pytest.approx(80, abs=2)


def test_maxwell_terms_off_centre_oblique_and_feet_first():
    read, phase = np.array([0.6, 0, 0.8]), np.array([0, 1, 0])
    _, y, x = axes_of(PROFILE.shape)
    left, back, up = (
        np.moveaxis([40, -20, 60] + np.multiply.outer(108 * x, read) + np.multiply.outer(120 * y, phase), -1, 0) / 1e3
    )
    x, y, z = -left, -back, up
    turns = 3 * z * z + 2 * (x * x + y * y) - 4 * x * z + 5 * y * z
    stream = flow_scan([50], -2 * np.pi * turns).changed(
        position=(40, -20, 60), read_dir=read, slice_dir=np.cross(read, phase)
    )
    stream = stream.edited("HFS", "FFS").with_parameters(
        VENC_0=100, **{f"MaxwellCoefficient_{i}": c for i, c in enumerate((3, 2, -4, 5))}
    )
    on, off = (
        stream.reconstruct(background_correction="off", maxwell_correction=s).volume("velocity_slice")
        for s in ("on", "off")
    )
    assert np.quantile(abs(on - 50 * PROFILE)[MAGNITUDE > 0], 0.98) < 1.5
    assert abs(off - 50 * PROFILE)[MAGNITUDE > 0].max() > 10


def test_retrospective_gating_bins_beats_of_unequal_length():
    def wave(share):
        return 40 - 40 * np.cos(2 * np.pi * share)

    beats, clock = [], 1000
    for first_line, count in zip(range(0, 40, 5), [16, 18, 15, 20, 17, 16, 19, 16], strict=True):
        beat = flow_scan(wave(np.arange(count) / count))
        beat = beat[(beat.lines >= first_line) & (beat.lines < first_line + 5)]
        beats.append(beat.changed(acquisition_time_stamp=clock + beat.heads["physiology_time_stamp"][:, 0], flags=0))
        clock += 20 * count
    images = sum(beats[1:], beats[0]).with_parameters(VENC_0=100, RetroGatedImages=8).reconstruct()
    assert [image.pixels[20, 18] for image in images.of("velocity_slice")] == pytest.approx(
        wave(np.arange(8) / 8), abs=7
    )
