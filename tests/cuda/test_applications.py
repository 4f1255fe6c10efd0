"""Whole reconstructions through the CUDA back end."""

import numpy as np
import pytest

import recon
from gadgets.mrd.header import Header
from gadgets.pipeline.planner import Planner
from gadgets.pipeline.stream import Pipeline
from phasecycle import doctor
from phasecycle.simulate.scans import Simulation
from recon import InputError, comparison
from recon.backends import get_backend, on_device, to_host
from tests.support.arrays import relative_error
from tests.support.examples import EXAMPLES
from tests.support.findings import collect_warnings
from tests.support.streams import Images, plain, settings_of, several_slices


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_device_arrays_go_in_and_come_out_with_the_cpus_images(gpu, name):
    reconstruct, kspace, role = EXAMPLES[name]()
    result = reconstruct(gpu.xp.asarray(kspace))
    assert all(on_device(image) and image.dtype == "f4" for image in result.maps.values())
    assert relative_error(to_host(getattr(result, role)), getattr(reconstruct(kspace, device="cpu"), role)) < 5e-3


def test_coil_maps_stay_on_the_device(gpu):
    kspace = EXAMPLES["partial Fourier"]()[1]
    maps = recon.espirit(gpu.xp.asarray(kspace))
    assert on_device(maps)
    assert np.median(abs(to_host(maps) - recon.espirit(kspace))) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["partial Fourier", "six echoes", "4D flow"])
def test_iterations_move_nothing_but_a_convergence_scalar(card, name):
    reconstruct, kspace, _ = EXAMPLES[name]()
    traffic = []
    for iterations in (1, 24, 64):  # the first run uploads the filter banks
        card.uploads, card.downloads = [], []
        images = reconstruct(kspace, device="cuda", max_iterations=iterations)
        traffic.append((card.uploads, card.downloads))
    (up, down), (more_up, more_down) = traffic[1:]
    assert more_up == up
    assert len(more_down) - len(down) == 5
    assert sum(more_down) - sum(down) <= 5 * 8
    sampled_lines = (kspace != 0).any(axis=-1).sum() * kspace.shape[-1] * 8
    assert up.count(sampled_lines) == 1
    assert down[-1] == list(images.maps.values())[-1].nbytes


def test_small_slices_share_their_launches(card):
    for _ in range(2):  # the first scan also tests the card
        card.launches = []
        several_slices(1).reconstruct(device="cuda", max_iterations=10)
    alone, card.launches = len(card.launches), []
    several_slices(4).reconstruct(device="cuda", max_iterations=10)
    assert len(card.launches) == alone + 3 * 2  # each further slice has the two of its adjoint


def test_the_pipeline_gives_the_cpus_slices(gpu):
    scan = several_slices(3)
    images = scan.reconstruct(device="auto")
    assert {image.text("PhaseCycleDevice") for image in images} == {"cuda:0"}
    for got, wanted in zip(images.volume(), scan.reconstruct().volume(), strict=True):
        assert relative_error(got, wanted) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("name", ["six echoes", "4D flow"])
def test_work_is_split_to_fit_the_free_memory(card, name):
    reconstruct, kspace, role = EXAMPLES[name]()
    whole = getattr(reconstruct(kspace, device="cuda"), role)
    launches, card.launches, card.free_bytes = len(card.launches), [], 1 << 20
    assert relative_error(getattr(reconstruct(kspace, device="cuda"), role), whole) < 0.04
    assert len(card.launches) > 1.5 * launches


@pytest.mark.parametrize(("fault", "cause"), [({"count": 0}, "driver"), ({"largest_array": 40_000}, "out of memory")])
def test_auto_falls_back_with_a_warning_and_cuda_fails(card, caplog, fault, cause):
    vars(card).update(fault)
    images = plain().reconstruct(device="auto")
    np.testing.assert_array_equal(images.volume(), plain().reconstruct().volume())
    assert cause in images.warnings
    assert cause in caplog.text
    with pytest.raises(InputError, match=cause):
        plain().reconstruct(device="cuda")


def test_a_card_that_is_not_there_is_named(card):
    with pytest.raises(InputError, match="no CUDA device 3"):
        plain().reconstruct(device="cuda:3")


@pytest.mark.slow
def test_the_doctor_passes_a_sound_card(gpu):
    findings = {name: (text, passed) for name, text, passed in doctor.examine()}
    assert "agrees with the CPU" in findings["cuda:0"][0]
    assert all(passed for _, passed in findings.values())


def test_a_card_that_computes_wrongly_is_never_used(card):
    card.skipped_kernel = "apply_mask"
    doctor.vet_gpus("auto")
    card.launches = []
    reconstruct, kspace, _ = EXAMPLES["partial Fourier"]()
    with collect_warnings() as warnings:
        reconstruct(kspace)
    assert "cuda:0" in warnings[0]
    assert not card.launches
    with pytest.raises(InputError, match="doctor"):
        doctor.vet_gpus("cuda")


def test_any_scan_tests_a_card_before_it_trusts_it(card):
    card.skipped_kernel = "species_step"  # which this scan does not even need
    images = plain().reconstruct(device="auto")
    assert images[0].text("PhaseCycleDevice") == "cpu" and "DISAGREES" in images.warnings


def test_spokes_are_calibrated_and_gridded_on_the_card(card):
    assert not comparison.faults_of(get_backend("cuda"))  # before any launch is counted
    card.launches = []
    card.calls = set()
    reconstruct, kspace, _ = EXAMPLES["readout correction of spokes"]()
    reconstruct(kspace, device="cuda", readout_correction="off")
    assert {"gather_samples", "pass_messages"} <= set(card.launches)
    assert "linalg.eigh" in {name for name, *_ in card.calls}


def test_coils_go_in_batches_that_fit_the_scratch(card, monkeypatch):
    assert not comparison.faults_of(get_backend("cuda"))  # before any launch is counted
    card.launches = []
    reconstruct, kspace, role = EXAMPLES["partial Fourier"]()
    whole = getattr(reconstruct(kspace, device="cuda", max_iterations=5), role)
    launches, card.launches = card.launches.count("spread_coils"), []
    monkeypatch.setattr("recon.backends.cuda.data_step.SCRATCH_BYTES", 1)
    assert relative_error(getattr(reconstruct(kspace, device="cuda", max_iterations=5), role), whole) < 1e-3
    assert card.launches.count("spread_coils") == len(kspace) * launches


@pytest.mark.parametrize(
    "changes", [{}, {"trajectory": "spiral", "dwell_us": 8, "acceleration": 1}], ids=["lines", "spiral"]
)
def test_readouts_are_corrected_on_the_card(gpu, changes):
    scan = Simulation("water_fat", (1, 32, 32), coils=4, te_ms=(1.2, 2.15, 3.1), **{"dwell_us": 30} | changes)
    on_card, on_cpu = (
        Images(
            Pipeline(Planner(Header(scan.header()), settings_of(device=device, max_iterations=10))).images(
                scan.readouts()
            )
        )
        for device in ("cuda", "cpu")
    )
    assert "readout is corrected" in on_card[0].text("ImageComments")
    assert relative_error(on_card.volume("fat"), on_cpu.volume("fat")) < 0.02


@pytest.mark.parametrize(
    ("scan", "role", "code"),
    [
        (
            Simulation("flow", (1, 32, 32), coils=4, frames=8, low_venc_cm_s=50),
            "velocity_slice",
            "background_corrected",
        ),
        (
            Simulation(
                "water_fat", (1, 48, 48), coils=4, te_ms=(1.1, 2.2, 3.3, 4.4), liver_r2star=700, first_echo_phase=0.2
            ),
            "water",
            "first_echo_phase",
        ),
    ],
    ids=["two VENCs and the second pass", "iron and a phase error"],
)
def test_real_protocols_on_the_card(gpu, scan, role, code):
    chosen = {"max_iterations": 10, "uncertainty": "on"}
    on_card, on_cpu = (
        Images(Pipeline(Planner(Header(scan.header()), settings_of(device=device, **chosen))).images(scan.readouts()))
        for device in ("cuda", "cpu")
    )
    assert code in [finding.code for finding in on_card[0].findings]
    tissue = on_cpu.volume("magnitude" if scan.frames > 1 else "in_phase") > 0.2
    assert relative_error(on_card.volume(role) * tissue, on_cpu.volume(role) * tissue) < 0.03
    noise = "velocity_noise" if scan.frames > 1 else "fat_fraction_noise"
    assert on_card.volume(noise)[tissue].mean() == pytest.approx(on_cpu.volume(noise)[tissue].mean(), rel=0.05)
