"""Radial and spiral readouts, as converters store them."""

import tracemalloc

import numpy as np
import pytest

from recon import InputError
from tests.support.arrays import blobs, contained, decibels, dixon_phantom, pipe_phantom, relative_error, with_phase
from tests.support.shots import acquire_shots, arms, late, spokes, stacked
from tests.support.streams import Stream, acquire, flag, space

PLANE = 40, 40
TRUTH = blobs((1, *PLANE))
RADIAL = acquire_shots(with_phase(TRUTH), spokes(34, PLANE))
VOLUME = contained((20, 20, 20))
KOOSH = acquire_shots(with_phase(VOLUME), spokes(220, VOLUME.shape), voxel=(2, 2, 2))
THIN = blobs((6, 32, 32)) * np.linspace(0.5, 1, 6)[:, None, None]
STACK = acquire_shots(with_phase(THIN), stacked(spokes(22, (32, 32)), 6), stack=True)


def with_third(values):
    return lambda path: np.column_stack([path, values(path)])


def without_paths(scan):
    return Stream(scan.xml, scan.heads, scan.data)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda path: path, "cycles per voxel"),
        (lambda path: 2 * np.pi * path, "radians per voxel"),
        (lambda path: 40 * path, "cycles per fov"),
        (lambda path: 500 * path, "cycles per metre"),
        (lambda path: 5 * path, "cycles per cm"),
        (lambda path: np.pi * path, "radians per mm"),
        (lambda path: 1000 * np.pi * path, "radians per metre"),
        (lambda path: 2 * path, "edge at one"),
        (with_third(lambda path: 1e-9 * path[:, 0]), "cycles per voxel"),
        (with_third(lambda path: np.hypot(*path.T)), "density weight"),
        (with_third(lambda path: 0 * path[:, 0]), "cycles per voxel"),
    ],
)
def test_units_and_weights_are_recognised_and_named(change, said):
    images = RADIAL.storing(change).reconstruct()
    assert decibels(images.volume(), TRUTH) > 40
    assert said in images.warnings
    assert "Check these" not in images.warnings


@pytest.mark.parametrize("cells", [40, 80])
def test_an_encoded_space_that_counts_the_oversampling(cells):
    wide = RADIAL.edited("<encodedSpace>.*</encodedSpace>", space("encodedSpace", (1, 40, 80), (5, 80, 160)))
    assert decibels(wide.storing(lambda path: cells * path).reconstruct().volume(), TRUTH) > 40


@pytest.mark.parametrize(("matrix", "fov"), [((1, 34, 80), (5, 80, 160)), ((1, 34, 80), (5, 80, 80))])
def test_an_encoded_matrix_that_counts_spokes_and_samples_does_not_distort(matrix, fov):
    images = RADIAL.edited("<encodedSpace>.*</encodedSpace>", space("encodedSpace", matrix, fov)).reconstruct()
    assert decibels(images.volume(), TRUTH) > 40
    assert "resolve 2 x 2 mm" in images.warnings


@pytest.mark.parametrize(
    ("scan", "settings", "cause"),
    [
        (RADIAL, {"trajectory_units": "radians_per_voxel"}, "fill 16% of the matrix"),
        (RADIAL, {"trajectory_edge": 0.4}, "leave the matrix"),
        (RADIAL, {"trajectory": "cartesian"}, "not evenly sampled lines"),
        (RADIAL[1:] + RADIAL[:1].storing(lambda path: 0 * path), {}, "1 of 34 stored trajectories are all zeros"),
        (RADIAL.storing(lambda path: np.column_stack([0 * path[:, 0], path])), {}, "columns seem swapped"),
        (RADIAL.changed(discard_pre=46), {}, "gap of 3.0 cells"),
        (RADIAL + RADIAL[:1].changed(contrast=1), {}, "echo or set 1 lie along one line"),
        (STACK[STACK.index["kspace_encode_step_2"] != 3], {}, "lacks the partitions 3"),
        (STACK.changed(kspace_encode_step_2=0), {}, "6 partitions, but neither"),
        (RADIAL.storing(lambda path: path * 3.7), {}, "none of the usual units.*trajectory_units"),
        (RADIAL.storing(lambda path: path * 1e5), {}, "leave the matrix.*trajectory_units"),
        (RADIAL.storing(lambda path: path * 40), {"trajectory_units": "cycles_per_voxel"}, "leave the matrix"),
        (RADIAL.storing(lambda path: path * np.nan), {}, "NaN.*radial_angles"),
        (RADIAL.storing(lambda path: path * 0), {}, "radial_angles"),
        (RADIAL.storing(lambda path: path[:, :1]), {}, "1 dimension"),
        (RADIAL.storing(with_third(lambda path: path[:, 0])), {}, "leave the plane"),
        (without_paths(RADIAL), {}, "radial_angles"),
        (RADIAL, {"radial_angles": "tiny"}, "golden, uniform"),
        (RADIAL + RADIAL, {}, "unlabelled"),
        (KOOSH.storing(abs), {}, "trajectory_third"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(scan, settings, cause):
    with pytest.raises(InputError, match=cause):
        scan.reconstruct(**settings)


def test_units_that_two_readings_fit_need_the_setting():
    scan = acquire_shots(with_phase(TRUTH), spokes(34, PLANE), voxel=(5, 24, 24)).storing(lambda path: 36 * path)
    with pytest.raises(InputError, match="may be in cycles_per_fov or in"):
        scan.reconstruct()
    assert decibels(scan.reconstruct(trajectory_edge=18).volume(), TRUTH) > 40


@pytest.mark.parametrize(("angles", "degrees"), [("golden", 111.24612), ("uniform", 4.5), ("-23.62814", -23.62814)])
def test_a_setting_gives_the_angles(angles, degrees):
    scan = acquire_shots(with_phase(TRUTH), spokes(40, PLANE, step=np.radians(degrees)))
    assert decibels(without_paths(scan).reconstruct(radial_angles=angles).volume(), TRUTH) > 40


def test_discarded_samples_averages_and_mirroring():
    spoilt = RADIAL.changed(lambda data: np.where(np.arange(80) < 3, 50, data), discard_pre=3)
    assert decibels((spoilt + spoilt.changed(average=1)).reconstruct().volume(), TRUTH) > 40
    mirrored = np.roll(TRUTH[:, ::-1, ::-1], 1, (1, 2))
    assert decibels(RADIAL.edited("Acme", "Siemens").reconstruct().volume(), mirrored) > 40


def test_volumes():
    assert decibels(KOOSH.reconstruct().volume(), VOLUME) > 36
    truth = blobs((6, 32, 32))
    stack = acquire_shots(with_phase(truth), stacked(arms(6, (32, 32)), 6), "spiral", stack=True)
    assert decibels(stack.reconstruct().volume(), truth) > 36


def test_tissue_outside_the_field_of_view_leaves_no_streaks():
    body = np.pad(TRUTH, [(0, 0), (12, 12), (12, 12)])
    body[0, 26:38, 55:61] = 1
    scan = acquire_shots(with_phase(body), spokes(60, (64, 64)), view=(1, *PLANE))
    images = scan.reconstruct()
    assert decibels(images.volume(), TRUTH) > 38
    assert "Check these" not in images.warnings


def test_flagged_echoes_run_backwards_along_a_shared_path():
    te_ms, path = (1.2, 2.15, 3.1, 4.05), spokes(40, PLANE)
    echoes, fraction, _, flat = dixon_phantom(te_ms, PLANE)
    played = np.array([late(path[:, :: (-1) ** echo], (0.8, 1.2)) for echo in range(4)])
    scan = acquire_shots(echoes[:, None], path, played=played, te_ms=te_ms)
    scan.heads["flags"] |= flag("IS_REVERSE") * (scan.index["contrast"] % 2)
    images = scan.reconstruct()
    assert abs(images.volume("fat_fraction")[0] - fraction)[flat].mean() < 2
    assert "Gradient delays" in images.warnings
    assert "mirrored" in scan.changed(flags=0).reconstruct().warnings


def test_golden_angle_cine_is_binned_by_time_stamp():
    magnitude, profile = pipe_phantom((1, *PLANE), (1, 0, 0))
    speeds, frames = np.array([10, 70, 40, -20]), 4
    cine = magnitude * np.exp(1j * np.pi / 100 * np.multiply.outer(np.outer(speeds, [0, 1]), profile))
    paths = np.array([[spokes(3, PLANE, 3 * (frames * beat + frame)) for beat in range(7)] for frame in range(frames)])
    scan = acquire_shots(cine[:, :, None], paths.reshape(frames, 1, 1, 21, -1, 2))
    since = 80 * scan.index["phase"] + scan.lines % 3
    scan.heads["physiology_time_stamp"][:, 0], scan.heads["acquisition_time_stamp"] = (
        since,
        scan.lines // 3 * 320 + since,
    )
    settings = {"venc_cm_s": 100, "background_correction": "off"}
    by_time = scan.changed(phase=0).reconstruct(cardiac_frames=frames, **settings)
    np.testing.assert_array_equal(
        by_time.volume("velocity_slice"), scan.reconstruct(**settings).volume("velocity_slice")
    )
    flows = [
        by_time.volume("velocity_slice", phase=frame)[profile > 0].sum() / profile.sum() for frame in range(frames)
    ]
    assert flows == pytest.approx(speeds, abs=2)


@pytest.mark.parametrize(("dwell_us", "warned"), [(1, False), (10, True)])
def test_a_spiral_long_enough_to_blur_fat_is_named(dwell_us, warned):
    te_ms = 1.2, 2.15, 3.1
    scan = acquire_shots(dixon_phantom(te_ms, PLANE)[0][:, None], arms(8, PLANE), "spiral", te_ms=te_ms)
    scan = scan.changed(sample_time_us=dwell_us)
    assert ("Fat gains" in scan.reconstruct(application="partial_fourier").warnings) == warned
    assert ("fat is blurred" in scan.reconstruct(readout_correction="off").warnings) == warned


def test_a_spike_in_a_spoke_is_dropped():
    scan = RADIAL.changed(np.copy)
    scan.data[7][:, 20] = 500
    assert relative_error(scan.reconstruct().volume(), RADIAL.reconstruct().volume()) < 0.01


def test_the_memory_limit_counts_points_and_stored_trajectories():
    scan = acquire_shots(with_phase(TRUTH), spokes(60, TRUTH.shape[1:]))
    with pytest.raises(InputError, match="memory_limit_gib"):
        scan.storing(lambda path: np.tile(path, 500)).reconstruct(memory_limit_gib=0.01)
    many = acquire_shots(with_phase(TRUTH), spokes(3000, TRUTH.shape[1:]))
    tracemalloc.start()
    many.reconstruct(max_iterations=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with pytest.raises(InputError, match="memory_limit_gib"):
        many.reconstruct(memory_limit_gib=0.8 * peak / 2**30)


def test_the_best_fitting_unit_wins():
    scan = acquire_shots(with_phase(TRUTH), spokes(34, PLANE), voxel=(5, 1.8, 1.8))
    assert decibels(scan.storing(lambda path: path * 10 / 1.8).reconstruct().volume(), TRUTH) > 40  # 2.8, nearly pi


@pytest.mark.parametrize("counters", [np.arange(6)[::-1], np.array([2, 5, 0, 3, 1, 4]), np.zeros(6, int)])
@pytest.mark.parametrize("kz", [(np.arange(6) - 3) / 6, np.arange(6.0)])
def test_a_stored_kz_outranks_the_partition_counter(counters, kz):
    z = STACK.index["kspace_encode_step_2"]
    paths = [np.column_stack([path, np.full(len(path), kz[at])]) for path, at in zip(STACK.paths, z, strict=True)]
    scan = Stream(STACK.xml, STACK.changed(kspace_encode_step_2=counters[z]).heads, STACK.data, paths)
    np.testing.assert_allclose(scan.reconstruct().volume(), STACK.reconstruct().volume(), atol=1e-3)


@pytest.mark.parametrize("order", ["falling lines", "shuffled lines", "falling partitions", "falling samples", "zyx"])
def test_stored_lines_outrank_their_counters(random, order):
    scan = acquire(with_phase(THIN))
    y, z = scan.lines.astype(int), scan.index["kspace_encode_step_2"].astype(int)
    paths = [
        np.column_stack(np.broadcast_arrays(np.arange(32) - 16, b - 16, c - 3)) / 7 for b, c in zip(y, z, strict=True)
    ]
    scan = Stream(scan.xml, scan.heads, scan.data, paths)
    scan = {
        "falling lines": scan.changed(kspace_encode_step_1=31 - y),
        "shuffled lines": scan.changed(kspace_encode_step_1=random.permutation(32)[y]),
        "falling partitions": scan.changed(kspace_encode_step_2=5 - z),
        "falling samples": scan.changed(lambda data: data[:, ::-1]).storing(lambda path: path[::-1]),
        "zyx": scan.changed(kspace_encode_step_1=31 - y).storing(lambda path: path[:, ::-1]),
    }[order]
    images = scan.reconstruct()
    assert decibels(images.volume(), THIN) > 40
    assert ("are followed" in images.warnings) == (order != "falling samples")


def test_a_setting_overrules_a_cartesian_header():
    scan = RADIAL.edited("radial", "cartesian")
    assert decibels(scan.reconstruct(trajectory="radial").volume(), TRUTH) > 40
    assert decibels(without_paths(scan).reconstruct(radial_angles="golden").volume(), TRUTH) > 40
    assert "set golden" in without_paths(scan).reconstruct(radial_angles=111.25).warnings


@pytest.mark.parametrize("missed", [2, 4])
def test_a_dead_time_is_bridged(missed):
    scan = acquire_shots(with_phase(TRUTH), spokes(130, PLANE, step=2 * np.pi / 130)[:, 40 + missed :])
    assert decibels(scan.reconstruct().volume(), TRUTH) > 36


def test_a_spirals_grid_grows_to_hold_an_arm():
    body = np.pad(TRUTH, [(0, 0), (12, 12), (12, 12)])
    body[0, 26:38, 53:59] = 1
    scan = acquire_shots(with_phase(body), arms(12, (64, 64)), "spiral", view=(1, *PLANE))
    assert decibels(scan.reconstruct().volume(), TRUTH) > 36


def test_an_off_centre_spiral_says_what_is_assumed_and_can_be_shifted():
    body = np.roll(TRUTH, (-2, 3), (1, 2))
    scan = acquire_shots(with_phase(body), arms(8, PLANE), "spiral").changed(position=(6, -4, 50))
    assert "7 mm off-centre" in scan.reconstruct().warnings
    assert decibels(scan.reconstruct(shift_to_position="on").volume(), TRUTH) > 30
    assert "off-centre" not in RADIAL.changed(position=(6, -4, 50)).reconstruct().warnings


def test_a_poor_fit_of_shots_suspects_the_trajectory():
    scan = acquire_shots(with_phase(TRUTH), arms(8, PLANE), "spiral", played=np.roll(arms(8, PLANE), 3, axis=1))
    assert "a wrong trajectory, off-resonance" in scan.reconstruct().warnings
