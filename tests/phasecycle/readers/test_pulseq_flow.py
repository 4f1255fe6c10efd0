"""Velocity encodes that only a sequence's gradients tell of. The spins follow PyPulseq's own waveforms."""

import re

import numpy as np
import pypulseq as pp
import pytest

import phasecycle
from phasecycle.readers.pulseq.sequence import read_sequence
from tests.phasecycle.readers.test_pulseq import BODY, FOV_M, PLACES_M, SYSTEM, THICK_M, N, excite, gradient, spokes
from tests.support.arrays import gaussian
from tests.support.findings import codes
from tests.support.programs import phasecycle as command

VENC_M_S, LOBE_S = 1.2, 8e-4
TUBE = np.hypot(*PLACES_M) < 0.02
VELOCITY_M_S = np.array([0.2, -0.4, 0.6])
BALANCED = np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) / 2


def saved(sequence, path, **options):
    sequence.set_definition("FOV", [FOV_M, FOV_M, 3 * THICK_M])
    sequence.write(str(path), check_timing=False, create_signature=False, **options)
    return path


def encoded(moments, frames=1, more=None):
    """Without any label."""
    sequence = pp.Sequence(SYSTEM)
    read = gradient("x", flat_area=N / FOV_M, flat_time=64e-5, rise_time=1e-4)
    for line in range(N):
        if frames > 1:
            sequence.add_block(pp.make_trigger("physio1", duration=1e-5))
        for _ in range(frames):
            for moment in moments:
                excite(sequence)
                for sign in -1, 1:
                    areas = sign * np.array(moment) / (2 * VENC_M_S * LOBE_S) + 1e-9
                    sequence.add_block(
                        *(gradient(a, area=b, duration=LOBE_S) for a, b in zip("xyz", areas, strict=True))
                    )
                areas = -read.area / 2 - 0.5 / FOV_M, (line - N // 2) / FOV_M + 1e-9
                sequence.add_block(*(gradient(a, area=b, duration=1e-3) for a, b in zip("xy", areas, strict=True)))
                sequence.add_block(read, pp.make_adc(N, duration=64e-5, delay=1e-4))
            sequence.add_block(more or pp.make_delay(0.19))
    return sequence


def samples_of(sequence):
    """(sample, coil) of protons that turn clockwise."""
    points, _, excited, _, times = sequence.calculate_kspace()
    waves = sequence.waveforms_and_times()[0]
    moments = []
    for own in times.reshape(-1, N):
        start = excited[np.searchsorted(excited, own[0]) - 1]
        steps = np.arange(start + 5e-7, own[N // 2], 1e-6)
        moments.append([np.interp(steps, *wave, 0, 0) @ (steps - start) * 1e-6 for wave in waves])
    turns = points[:2].T @ PLACES_M + np.outer(np.repeat(moments @ VELOCITY_M_S, N), TUBE)
    signal = np.exp(-2j * np.pi * turns) @ (BODY.ravel() + TUBE) / N
    return (signal + gaussian(np.random.default_rng(0), signal.shape, 0.002))[:, None]


def velocities(images):
    roles = "velocity_read", "velocity_phase", "velocity_slice"
    core = (np.hypot(*PLACES_M) < 0.012).reshape(N, N)
    return [images[role][..., core].mean() if role in images else None for role in roles]


@pytest.mark.parametrize(
    ("moments", "expected"),
    [([(0, 0, 0), (-1, 0, 0)], [20, None, None]), (BALANCED[::-1], [20, -40, 60])],
    ids=["reversed along read", "balanced, last first"],
)
@pytest.mark.parametrize("is_conjugated", [False, True])
def test_the_gradients_give_the_sets_their_directions_and_the_venc(tmp_path, moments, expected, is_conjugated):
    samples = samples_of(sequence := encoded(moments))
    path = saved(sequence, tmp_path / "flow.seq")
    images = phasecycle.reconstruct(samples.conj() if is_conjugated else samples, sequence=path, mirror=is_conjugated)
    assert velocities(images) == pytest.approx(expected, abs=3)
    assert np.linalg.norm(images.affine[:, 2]) == pytest.approx(5, rel=0.1)  # the pulse's, and not the declared 15


def test_triggers_give_the_frames_and_a_typed_slip_is_doubted(tmp_path):
    samples = samples_of(sequence := encoded([(0, 0, 0), (0, 0, 1)], frames=3))
    path = saved(sequence, tmp_path / "cine.seq")
    images = phasecycle.reconstruct(samples, sequence=path, venc_cm_s=60, flow_encoding="read", max_iterations=2)
    assert len(images["magnitude"]) == 3 and images.frame_ms == pytest.approx(sequence.duration()[0] / N / 3e-3, abs=2)
    assert {"venc_differs", "flow_encoding_differs"} <= set(codes(images))
    assert re.search(r"3 frames[^$]*VENC +120 cm/s", command("info", path).stdout)


@pytest.mark.parametrize("is_old", [False, True])
def test_our_integrals_are_pypulseqs(tmp_path, is_old):
    sequence = spokes(5)
    sequence.add_block(
        pp.make_block_pulse(np.pi, duration=1e-3, use="refocusing"), gradient("z", area=80, duration=2e-3)
    )
    arch = pp.make_arbitrary_grad(
        "y", 2e5 * np.sin(np.pi * (np.arange(100) + 0.5) / 100), first=0, last=0, system=SYSTEM
    )
    sequence.add_block(arch, pp.make_adc(40, duration=8e-4, delay=1e-4))
    played = read_sequence(saved(sequence, tmp_path / "a.seq", v141_compat=is_old))
    np.testing.assert_allclose(np.concatenate(played.paths), sequence.calculate_kspace()[0].T, atol=0.02)


def test_a_rotation_turns_its_blocks_gradients(tmp_path):
    text = saved(spokes(1), path := tmp_path / "a.seq").read_text()
    (plain,) = read_sequence(path).paths
    text = re.sub(r"(?m)^( *[34](?: +\d+){6}) +0$", r"\1 1", text)
    turn = f"[EXTENSIONS]\n1 1 1 0\n\nextension ROTATIONS 1\n1 {0.5**0.5} 0 0 {0.5**0.5}\n\n# Sequence Shapes"
    path.write_text(text.replace("# Sequence Shapes", turn))
    np.testing.assert_allclose(read_sequence(path).paths[0], plain[:, [1, 0, 2]] * [-1, 1, 1], atol=1e-3)


def test_a_soft_delay_is_named_and_fat_saturation_is_seen(tmp_path):
    delay = pp.make_soft_delay(numID=0, hint="TR", default_duration=1e-3)
    samples = samples_of(sequence := encoded([(0, 0, 0)], more=delay))
    assert "soft_delay" in codes(phasecycle.reconstruct(samples, sequence=saved(sequence, tmp_path / "a.seq")))
    assert not read_sequence(tmp_path / "a.seq").saturates_fat
    sequence.add_block(pp.make_gauss_pulse(2, duration=8e-3, freq_offset=-430, use="saturation"))
    assert read_sequence(saved(sequence, tmp_path / "a.seq")).saturates_fat
