import numpy as np
import pytest

import recon
from phasecycle.simulate.scans import Simulation
from tests.support.arrays import axes_of, kspace_of, pipe_phantom, scattered, with_phase
from tests.support.findings import collect_warnings

ROWS = {  # read, phase, slice
    "simple": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "balanced": 0.5 * np.array([[-1, -1, -1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]),
    "hadamard": 0.5 * np.array([[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]),
    "five": [[0, 0, 0], [0.5, 0.5, 0.5], [-0.5, -0.5, 0.5], [0.5, -0.5, -0.5], [-0.5, 0.5, -0.5]],
}
WAVE = np.array([0.1, 0.6, 1.0, 0.55, 0.1, -0.2, -0.25, -0.1, 0.02, 0.02])
DIRECTION = np.array([2, -1, 3]) / np.sqrt(14)  # read, phase, slice


def scan(rows, velocity, magnitude, venc, dimensions, noise=0.01):
    """From (direction, frame, ...) velocities."""
    phases = np.einsum("sd,dt...->ts...", np.pi * np.array(rows) / venc, velocity)
    return kspace_of(with_phase(magnitude) * np.exp(1j * phases), dimensions, 6, noise)


def volume(peak=80):
    magnitude, profile = pipe_phantom((24, 24, 24), DIRECTION[::-1], 0.4)
    return magnitude, peak * np.einsum("d,t,zyx->dtzyx", DIRECTION, WAVE[:4], profile), profile > 0


def cine(peak=100):
    magnitude, profile = (array[0] for array in pipe_phantom((1, 56, 52), (1, 0, 0), 0.25))
    return magnitude, peak * WAVE[:, None, None] * profile, profile > 0


def cine_lines():
    return scattered((10, 2, 1, 56), 0.3, 6).reshape(10, 2, 56, 1)


def components(result):
    return np.array([result.velocity_read, result.velocity_phase, result.velocity_slice])


def rms(error, where):
    return np.sqrt(np.mean(error[..., where] ** 2))


@pytest.mark.parametrize("name", ROWS)
def test_each_scheme_with_a_venc_per_axis(name):
    magnitude, velocity, lumen = volume()
    venc, scheme = (110, 70, 150), {"flow_matrix": ROWS[name]} if name == "five" else {"flow_encoding": name}
    mask = scattered((4, len(ROWS[name]), 24, 24), 0.4, 8)[..., None]
    result = recon.flow(scan(ROWS[name], velocity, magnitude, np.array(venc), 3), mask, venc_cm_s=venc, **scheme)
    assert rms(components(result) - velocity, lumen) < 1.5
    assert result.angiogram[2][lumen].mean() > 10 * result.angiogram[2][~lumen].mean()


@pytest.mark.parametrize("axis", range(3))
def test_two_point_encoding_along_any_axis(axis):
    name, (magnitude, velocity, lumen) = ("read", "phase", "slice")[axis], cine()
    result = recon.flow(
        scan([[0], [1]], velocity[None], magnitude, 150, 2), cine_lines(), venc_cm_s=150, flow_encoding=name
    )
    assert rms(getattr(result, f"velocity_{name}") - velocity, lumen) < 2
    assert [role for role in result.maps if "velocity" in role] == [f"velocity_{name}"]


def test_flow_figures_of_a_known_waveform():
    magnitude, velocity, lumen = cine()
    result = recon.flow(scan([[0], [1]], velocity[None], magnitude, 150, 2), cine_lines(), venc_cm_s=150)
    figures = recon.flow_figures(result.velocity_slice, lumen, pixel_area_mm2=4, frame_ms=80)
    assert figures.regurgitant_fraction_percent == pytest.approx(100 * 0.55 / 2.39, abs=2)
    assert figures.peak_velocity_cm_s == pytest.approx(100, rel=0.03)
    # Poiseuille flow carries half its peak velocity over the area, here an ellipse of 14 by 13 mm.
    assert figures.net_volume_ml == pytest.approx(50 * np.pi * 1.4 * 1.3 * WAVE.sum() * 0.08, rel=0.04)


@pytest.mark.parametrize("switch", ["divergence_free", "temporal_prior"])
def test_each_prior_lowers_the_error(switch):
    magnitude, velocity, lumen = volume()
    kspace, mask = (
        scan(ROWS["balanced"], velocity, magnitude, 150, 3, 0.08),
        scattered((4, 4, 24, 24), 0.3, 8)[..., None],
    )
    on, off = (
        recon.flow(kspace, mask, venc_cm_s=150, flow_encoding="balanced", **{switch: value}) for value in (True, False)
    )
    assert rms(components(on) - velocity, lumen) < 0.95 * rms(components(off) - velocity, lumen)


def test_aliased_velocities_are_unwrapped():
    magnitude, velocity, lumen = cine(peak=130)
    kspace = scan([[0], [1]], velocity[None], magnitude, 60, 2)
    on, off = (
        recon.flow(kspace, cine_lines(), venc_cm_s=60, unwrap_velocity=value).velocity_slice for value in (True, False)
    )
    assert rms(on - velocity, lumen) < 3
    assert rms(off - velocity, lumen) > 20


def test_eddy_offsets_are_removed_despite_steady_flow():
    magnitude, velocity, lumen = cine()
    y, x = axes_of(magnitude.shape)
    velocity = np.broadcast_to(velocity[1], velocity.shape)
    kspace = scan([[0], [1]], (velocity + 6 + 5 * x - 4 * y + 5 * x * y)[None], magnitude, 150, 2)
    on, off = (
        recon.flow(kspace, cine_lines(), venc_cm_s=150, background_correction=value).velocity_slice
        for value in (True, False)
    )
    assert rms(on - velocity, magnitude > 0) < 1
    assert abs((on - velocity)[:, lumen].mean()) < 0.5
    assert (off - velocity)[:, lumen].mean() == pytest.approx(6, abs=1)


def test_background_correction_is_skipped_without_static_tissue():
    magnitude, profile = (array[0] for array in pipe_phantom((1, 56, 52), (1, 0, 0), 0.6))
    velocity = (20 + 80 * WAVE[:, None, None]) * (0.5 + 0.5 * profile)
    with collect_warnings() as warnings:
        result = recon.flow(scan([[0], [1]], velocity[None], magnitude * (profile > 0), 150, 2), venc_cm_s=150)
    assert "too little static tissue" in warnings[0]
    assert rms(result.velocity_slice - velocity, profile > 0.1) < 2


def test_the_reference_solver_does_flow():
    magnitude, velocity, lumen = cine()
    result = recon.flow(
        scan([[0], [1]], velocity[None, :3], magnitude, 150, 2), venc_cm_s=150, solver="reference", max_iterations=3
    )
    assert rms(result.velocity_slice - velocity[:3], lumen) < 2


def test_the_reference_solver_has_the_papers_priors_which_treat_each_frame_alone():
    magnitude, velocity, lumen = volume()
    kspace = scan(ROWS["simple"], velocity[:, 1:3], magnitude, 150, 3, 0.08)
    options = {"venc_cm_s": 150, "solver": "reference", "max_iterations": 2, "phase_weight": 8}
    usual, plain, unregularised = (
        components(recon.flow(kspace, **options | more))
        for more in ({}, {"divergence_free": False}, {"phase_weight": 0})
    )
    np.testing.assert_array_equal(usual, components(recon.flow(kspace, **options, temporal_prior=False)))
    assert not np.allclose(usual, plain, atol=0.1)
    assert rms(usual - velocity[:, 1:3], lumen) < 0.9 * rms(unregularised - velocity[:, 1:3], lumen)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"venc_cm_s": 0}, "venc_cm_s"),
        ({"venc_cm_s": 150, "flow_encoding": "simple"}, "flow_encoding"),
        ({"venc_cm_s": 150, "flow_matrix": ((0, 0, 0), (1, 1, 0))}, "flow_matrix"),
    ],
)
def test_unusable_encodings_are_refused(options, cause):
    with pytest.raises(recon.InputError, match=cause):
        recon.flow(np.ones((1, 2, 2, 8, 8), "c8"), **options)


def found(result):
    return {finding.code: finding for finding in result.findings}


def curved_vessel(frames, rows, mask=None, **options):
    """The result for a ring with swirl, which only one encoding leaves free of divergence, and its worst error."""
    subject = Simulation("flow", (32, 24, 32), (2, 2, 2), frames=frames, peak_cm_s=90)
    truth = subject.truth()
    velocity = np.array([truth[f"velocity_{name}"] for name in ("read", "phase", "slice")])
    result = recon.flow(scan(rows, velocity, truth["magnitude"][0], 150, 3), mask, venc_cm_s=150, **options)
    return result, rms(components(result) - velocity, truth["lumen"][0] > 0.5)


@pytest.mark.parametrize(
    "rows", [ROWS["balanced"], np.array(ROWS["simple"])[[0, 2, 1, 3]], np.array(ROWS["simple"]) * [1, 1, -1]]
)
def test_the_one_encoding_that_fits_is_adopted_unless_another_is_typed(rows):
    result, error = curved_vessel(8, rows)
    assert error < 2 and not result.doubts and found(result)["wrong_flow_encoding"].level == "note"
    typed, error = curved_vessel(8, rows, flow_encoding="simple")
    assert error > 2 and found(typed)["wrong_flow_encoding"].level == "doubt"


def test_a_straight_vessel_that_fits_several_encodings_gives_no_velocities():
    magnitude, velocity, _ = volume()
    right, wrong = (
        found(recon.flow(scan(np.array(ROWS["simple"])[order], velocity, magnitude, 150, 3, 0.05), venc_cm_s=150))
        for order in ([0, 1, 2, 3], [0, 2, 1, 3])
    )
    assert "wrong_flow_encoding" not in right and "velocity_read" in wrong["wrong_flow_encoding"].withheld


def lattice(step):
    z, y = np.indices((32, 24))
    return np.array([(y + 2 * z + frame) % step == 0 for frame in range(10)])[:, None, :, :, None]


def test_a_lattice_needs_the_second_pass_and_one_too_sparse_is_doubted():
    (result, error), (_, plain) = (
        curved_vessel(10, ROWS["simple"], lattice(5), learn_time_courses=on) for on in (1, 0)
    )
    assert error < 0.7 * plain and not result.doubts
    assert "sparse_lattice" in found(curved_vessel(10, ROWS["simple"], lattice(8), max_iterations=2)[0])


def test_the_second_pass_lowers_the_error_of_a_noisy_cine():
    magnitude, velocity, lumen = cine(60)
    kspace, lines = scan([[0], [1]], velocity[None], magnitude, 150, 2, 0.04), cine_lines()
    learnt, plain = (recon.flow(kspace, lines, venc_cm_s=150, learn_time_courses=on) for on in ("on", "off"))
    assert rms(learnt.velocity_slice - velocity, lumen) < 0.8 * rms(plain.velocity_slice - velocity, lumen)
    assert learnt.velocity_slice[:, lumen].sum() == pytest.approx(velocity[:, lumen].sum(), rel=0.03)


def test_the_background_that_was_removed_is_on_record():
    magnitude, velocity, _ = cine()
    result = recon.flow(scan([[0], [1]], velocity[None] + 27, magnitude, 150, 2), venc_cm_s=150)
    assert float(found(result)["background_corrected"].text.split()[5]) == pytest.approx(27, abs=0.5)
