"""What the functions on arrays take, and what their result holds."""

import pickle

import numpy as np
import pytest
import sigpy.mri

import recon
from recon.models.complex_images import ComplexModel
from tests.support import shots
from tests.support.arrays import (
    blobs,
    coils,
    dixon_phantom,
    every,
    gaussian,
    kspace_of,
    relative_error,
    transform,
    with_phase,
)
from tests.support.examples import EXAMPLES, SIX

BODY = blobs((48, 40))
HALF = kspace_of(with_phase(BODY)) * (np.arange(48) >= 16)[:, None]
ECHOES, FRACTION, _, FLAT = dixon_phantom(SIX[:4], (48, 40))
DIXON = {"te_ms": SIX[:4], "field_strength_t": 3}


def codes(result):
    return {finding.code for finding in result.findings}


@pytest.mark.parametrize(
    "spelt", [{"phase_cycling": "off"}, {"phaseCycling": "No"}, {"phase_cycling": np.False_}, {"phase_cycling": 0}]
)
def test_settings_are_spelt_as_everywhere(spelt):
    result = recon.partial_fourier(HALF, max_iterations="6", virtual_coils=0, tolerance="default", **spelt)
    assert result.options == recon.Options(phase_cycling=False, max_iterations=6)
    np.testing.assert_array_equal(
        result.magnitude, recon.partial_fourier(HALF, max_iterations=6, phase_cycling=False).magnitude
    )


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"phase_wieght": 2}, "did you mean phase_weight"),
        ({"phase_cycling": "perhaps"}, "on, off"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"te_ms": "early"}, "te_ms"),
        ({"field_strength_t": "1,5"}, "decimal point"),
        ({"reversed_echoes": [True]}, "one for each echo"),
        ({"reversed_echoes": [0, 1, 0, 1], "readout_polarity": "bipolar"}, "contradicts"),
        ({"coil_maps": np.ones((3, 48, 40))}, r"shape \(4, 48, 40\)"),
        ({"coil_maps": np.full((4, 48, 40), np.nan)}, "NaN"),
        ({"magnitude_prior": lambda threshold, image: None}, "returned no image"),
    ],
)
def test_what_cannot_be_meant_is_refused(wrong, cause):
    with pytest.raises(recon.InputError, match=cause):
        recon.water_fat(kspace_of(ECHOES), **DIXON | wrong)


def test_a_result_holds_its_protocol_and_findings_and_pickles_once(caplog):
    result = recon.water_fat(kspace_of(ECHOES), **DIXON, tr_ms=5, flip_angle_deg=20, precession=-1)
    assert (result.protocol.te_ms, result.options.precession, result.device) == (tuple(SIX[:4]), -1, "cpu")
    assert "t1_bias" in codes(result)
    assert result.doubts == result.warnings[:1] and result.warnings == [record.message for record in caplog.records]
    assert result.water.flags.c_contiguous
    copied = pickle.loads(data := pickle.dumps(result))
    assert len(data) < 1.2 * sum(array.nbytes for array in result.maps.values())
    assert copied.findings == result.findings and np.array_equal(copied.water, result.water)
    with pytest.raises(AttributeError, match="fat_fraction"):
        _ = result.velocity_slice
    with pytest.raises(AttributeError, match="in place"):
        result.water = result.fat


def test_a_doubts_own_settings_mend_it():
    lopsided = ECHOES * (np.arange(40) > 12)
    backwards = kspace_of(lopsided)
    backwards[1::2] = backwards[1::2, ..., ::-1]
    (mirrored,) = (one for one in recon.water_fat(backwards, **DIXON).findings if one.code == "mirrored_echoes")
    mended = recon.water_fat(backwards, **DIXON, **mirrored.settings)
    assert not mended.doubts and mended.protocol.reversed_echoes == (False, True, False, True)
    assert abs(mended.fat_fraction - FRACTION)[FLAT & (np.arange(40) > 14)].max() < 3


@pytest.mark.parametrize(
    ("example", "names"),
    [
        ("partial Fourier", ["magnitude", "phase"]),
        ("six echoes", ["magnitude", "phase", "field", "r2star"]),
        ("field map", ["magnitude", "phase", "field", "r2star"]),
        ("4D flow", ["magnitude", "phase", "velocity"]),
    ],
)
def test_each_prior_can_be_replaced_and_sees_whole_images(monkeypatch, example, names):
    monkeypatch.setattr("recon.encodings.air.FEWEST_VALUES", 0)
    reconstruct, kspace, role = EXAMPLES[example]()
    usual, seen = getattr(reconstruct(kspace, max_iterations=2), role), set()
    for name in names:
        flatten = {f"{name}_prior": lambda threshold, image: seen.add(image.shape) or 0 * image}
        result = reconstruct(kspace, max_iterations=2, working_memory_gib=0.0002, **flatten)
        assert relative_error(getattr(result, role), usual) > 1e-4, name
        assert "own_prior" in codes(result)
    assert seen == {kspace.shape[-3 if example == "4D flow" else -2 :]}


def test_the_librarys_own_priors_serve_as_a_users():
    assert relative_error(recon.partial_fourier(HALF, magnitude_prior=recon.WaveletPrior()).magnitude, BODY) < 0.05
    reconstruct, kspace, role = EXAMPLES["4D flow"]()
    priors = {
        "velocity_prior": recon.DivergenceFreePrior((1, 1, 1)),
        "phase_prior": recon.TemporalPrior(recon.WaveletPrior()),
    }
    assert 0 < relative_error(getattr(reconstruct(kspace, **priors), role), getattr(reconstruct(kspace), role)) < 0.2


@pytest.mark.parametrize("count", [4, 20])
def test_own_coil_maps_need_no_calibration_region_whatever_their_scale_and_the_noise(random, count):
    maps, lines = coils(BODY.shape, count), every(2, 48, 0)[:, None]
    mixing = np.eye(count) + gaussian(random, (count, count), 0.1)
    kspace = transform(with_phase(BODY) * maps, 2) + np.tensordot(mixing, gaussian(random, maps.shape, 0.002), 1)
    shaded = 1e-9 * maps * (1 + np.arange(40) / 10)
    result = recon.partial_fourier(kspace * lines, coil_maps=shaded, noise_covariance=4e-6 * mixing @ mixing.conj().T)
    assert relative_error(result.magnitude * BODY.sum() / result.magnitude.sum(), BODY) < 0.06
    assert np.median(abs(np.exp(1j * result.phase) - with_phase(BODY > 0))[BODY > 0.3]) < 0.02  # the maps' own phase
    with pytest.raises(recon.InputError, match="calibration"):
        recon.partial_fourier(kspace * lines)


@pytest.mark.parametrize("example", ["two sets of maps", "six echoes", "field map", "4D flow", "stack of stars"])
def test_every_method_takes_coil_maps(example):
    reconstruct, kspace, role = EXAMPLES[example]()
    usual = getattr(reconstruct(kspace), role)
    grid = usual.shape[-3 if example in ("4D flow", "stack of stars") else -2 :]
    maps = recon.espirit(kspace, map_sets=2) if "sets" in example else coils(grid)
    assert 0 < relative_error(getattr(reconstruct(kspace, coil_maps=maps), role), usual) < 0.08
    assert not getattr(reconstruct(kspace, coil_maps=maps * (np.arange(grid[-1]) > 9)), role)[..., :9].any()


def test_spokes_too_few_to_calibrate_are_solved_with_known_maps():
    paths = shots.spokes(4, BODY.shape)
    kspace = shots.samples_of(with_phase(BODY), paths)
    with pytest.raises(recon.InputError, match="calibration"):
        recon.partial_fourier(kspace, coord=paths, shape=BODY.shape)
    result = recon.partial_fourier(kspace, coord=paths, shape=BODY.shape, coil_maps=coils(BODY.shape))
    assert relative_error(result.magnitude, BODY) < 0.35


def polar_model(images, rows=1, **more):
    magnitude, phase = abs(images[:1]), np.angle(images[:1])
    variables = [
        recon.Variable(phase, recon.WaveletPrior(seed=1), 0.01, cyclic=True),
        recon.Variable(magnitude, recon.WaveletPrior(), 0.003),
    ]
    return recon.PhaseModel(magnitude, phase, np.ones((rows, 1)), variables, **more)


@pytest.mark.parametrize("solver", ["fast", "reference"])
@pytest.mark.parametrize(
    ("encodes", "wrong"),
    [
        (2, {}),
        (1, {"rows": 4}),
        (1, {"offsets": np.zeros(3)}),
        (1, {"magnitude_matrix": np.ones((1, 2))}),
        (1, {"weights": [1, 1]}),
    ],
)
def test_a_model_of_the_wrong_size_is_refused(solver, encodes, wrong):
    encoding, _ = recon.make_encoding(np.array([[HALF] * encodes]))
    with pytest.raises(recon.InputError):
        recon.solve(encoding, polar_model(encoding.adjoint, **wrong), recon.Options(solver=solver))


def test_solve_runs_the_reference_solver_when_asked(monkeypatch):
    encoding, scale = recon.make_encoding(HALF[None, None])
    monkeypatch.setattr("recon.solver._iterate", None)
    solution = recon.solve(encoding, polar_model(encoding.adjoint), recon.Options(solver="reference"), iterations=8)
    assert solution.iterations == 8
    error, zero_filled = (
        relative_error(scale * abs(one), BODY) for one in (solution.volumes, encoding.adjoint[0, 0, 0, :, 0].T)
    )
    assert error < 0.8 * zero_filled


@pytest.mark.parametrize("solver", ["fast", "reference"])
def test_the_papers_magnitude_matrix_mixes_the_unknowns(solver):
    """Two encodes see m0 + m1 and m0 - m1."""
    amounts = np.array([BODY, 0.4 * BODY * (np.arange(40) > 20)])
    matrix = np.array([[1, 1], [1, -1]])
    encoding, scale = recon.make_encoding(kspace_of(with_phase(np.tensordot(matrix, amounts, 1)))[None])
    magnitudes, phase = np.zeros(encoding.adjoint.shape, "f4"), np.angle(encoding.adjoint[:1])
    model = recon.PhaseModel(magnitudes, phase, np.ones((2, 2, 1)), [], magnitude_matrix=matrix, weights=np.eye(2))
    recon.solve(encoding, model, recon.Options(solver=solver), iterations=30 if solver == "fast" else 3)
    assert relative_error(scale * magnitudes[:, 0, 0, :, 0].swapaxes(1, 2), amounts) < 0.02


def test_an_operators_volumes_keep_its_axes():
    operator = sigpy.mri.linop.Sense(coils(BODY.shape))
    samples = operator(with_phase(BODY))
    start = operator.H(samples).astype("c8").reshape(1, 1, 1, 1, *BODY.shape)
    volumes = recon.solve(operator, polar_model(start), samples=samples, iterations=3).volumes
    assert volumes.shape == (1, 1, 1, *BODY.shape) and relative_error(abs(volumes[0, 0, 0]), BODY) < 0.05


def test_any_sequence_of_numbers_will_do():
    reconstruct, kspace, _ = EXAMPLES["uneven field map"]()
    result = reconstruct(kspace, te_ms=range(2, 8, 2), voxel_mm=map(float, "34"), max_iterations=1)
    assert (result.protocol.te_ms, result.protocol.voxel_mm) == ((2, 4, 6), (3, 4))


def test_flow_takes_the_precession():
    reconstruct, kspace, _ = EXAMPLES["4D flow"]()
    usual, other = (reconstruct(kspace, precession=sign, max_iterations=1).velocity_slice for sign in (None, -1))
    np.testing.assert_array_equal(other, -usual)


def test_what_cannot_be_applied_is_said(caplog):
    assert "espirit_unused" in codes(recon.partial_fourier(HALF, coil_maps=coils(BODY.shape), map_sets=2))
    encoding, _ = recon.make_encoding(HALF[None, None])
    recon.solve(encoding, ComplexModel(encoding.adjoint), recon.Options(solver="reference"), iterations=2)
    assert "the fast one is used" in caplog.text
