"""What a first user meets on a real host, as far as the stand-in can show it."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import recon
from benchmarks import gpu_check
from benchmarks.launches import launches
from phasecycle import doctor
from phasecycle.simulate.scans import Simulation
from recon import comparison
from recon.backends.cuda import backend as cuda
from recon.methods.water_fat.spectrum import WaterFatOptions, plan_echoes
from recon.off_resonance import cartesian
from recon.off_resonance.evolution import Evolution
from recon.problem import Problem, slab_map
from tests.support import strict_cupy
from tests.support.arrays import blobs, coils, gaussian, kspace_of, relative_error, scattered, with_phase
from tests.support.examples import EXAMPLES
from tests.support.findings import collect_warnings
from tests.support.host_kernels import signatures
from tests.support.streams import plain, several_slices

MissingLibrary = type("DynamicLibNotFoundError", (RuntimeError,), {"__module__": "cuda.pathfinder"})


@pytest.mark.parametrize("error", [MissingLibrary("libcufft.so.11"), RuntimeError("Failed to find CUDA headers.")])
def test_a_missing_library_falls_back_to_the_cpu(card, error):
    def fail(*_, **__):
        raise error

    sys.modules["cupy"].fft.ifftn = fail
    images = plain().reconstruct(device="auto")
    assert images[0].text("PhaseCycleDevice") == "cpu"
    assert str(error) in images.warnings


@pytest.mark.parametrize("kernel", signatures(cuda.SOURCE.read_text()))
def test_a_card_that_skips_any_kernel_is_barred(card, kernel):
    card.skipped_kernel = kernel
    with np.errstate(all="ignore"):
        assert not all(value < comparison.AGREEMENT for _, value in comparison.differences(cuda.open_device(0)))


@pytest.mark.slow
def test_a_healthy_card_that_rounds_differently_passes(card):
    random, linalg = np.random.default_rng(0), sys.modules["cupy"].linalg

    def eigh(matrix):
        noise = 1e-6 * abs(matrix.held).max() * random.normal(size=matrix.held.shape)
        return tuple(map(strict_cupy.DeviceArray, np.linalg.eigh((matrix.held + noise).astype(matrix.held.dtype))))

    linalg.eigh = eigh
    assert all(doctor._verdict("cuda:0")[1] for _ in range(2))


def test_a_server_tests_its_card_with_few_of_cupys_operations(card):
    doctor.vet_gpus("cuda")
    assert len(card.variants) < 25 and set(card.launches) == set(signatures(cuda.SOURCE.read_text()))


def test_slabs_on_other_threads_get_their_turn_on_the_card(card):
    """As on a Dask worker, where the job waits for its slabs."""
    reconstruct, kspace, role = EXAMPLES["six echoes"]()
    pool = ThreadPoolExecutor(2)
    token = slab_map.set(lambda run, slabs: pool.map(run, slabs, timeout=60))
    try:
        cut = reconstruct(kspace, device="cuda", working_memory_gib=0.0004)
    finally:
        slab_map.reset(token)
        pool.shutdown(wait=False)
    assert 0 < relative_error(getattr(cut, role), getattr(reconstruct(kspace, device="cuda"), role)) < 0.04


@pytest.mark.parametrize(("device", "slabs"), [("cuda", False), ("cpu", True)])
def test_a_large_card_is_not_capped_by_the_hosts_share(card, monkeypatch, device, slabs):
    monkeypatch.setattr("recon.problem.HOST_MEMORY_GIB", 0.0001)
    counts, solve = [], Problem.solve
    monkeypatch.setattr(Problem, "solve", lambda self, *more: counts.append(len(self.cuts) - 1) or solve(self, *more))
    reconstruct, kspace, _ = EXAMPLES["partial Fourier"]()
    reconstruct(kspace, device=device)
    assert (counts[0] > 1) == slabs


def test_an_array_stays_on_its_own_card(card, monkeypatch):
    card.count, cupy, current, seen = 2, sys.modules["cupy"], [0], set()
    monkeypatch.setattr(strict_cupy.DeviceArray, "device", SimpleNamespace(id=1))

    @contextmanager
    def device(index):
        current.append(index)
        yield
        current.pop()

    upload, cupy.cuda.Device = cupy.asarray, device
    cupy.asarray = lambda values: seen.add(current[-1]) or upload(values)
    reconstruct, kspace, _ = EXAMPLES["partial Fourier"]()
    with collect_warnings() as warnings:
        for function in (reconstruct, recon.espirit):
            function(strict_cupy.DeviceArray(kspace))
    assert seen == {1}
    assert not warnings


def test_arguments_follow_the_kernels_signature(gpu):
    xp = gpu.xp
    images, magnitude = xp.ones((1, 1, 1, 2, 2, 2), "c8") * 1j, xp.ones((1, 1, 1, 2, 2, 2), "f4")
    model = recon.PhaseModel(magnitude, 0.5 * magnitude, np.ones((1, 1)), [], damping=1)
    model.follow(images)
    assert float(model.phases.mean()) == pytest.approx(
        0.5 + np.sin(0.5) * np.cos(0.5) / (np.sin(0.5) ** 2 + 1), rel=1e-4
    )
    with pytest.raises(TypeError, match="rewrap: phase must be"):
        gpu.run("rewrap", 8, magnitude.astype("f8"), 0.0)


def test_jobs_that_start_together_share_one_back_end(card, monkeypatch):
    def slow_driver():
        time.sleep(0.05)
        return 1

    monkeypatch.setattr(cuda, "count_devices", slow_driver)
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(cuda.open_device, [0, 0, 0]))) == 1


def test_a_card_has_one_thread_and_transforms_only_its_last_axes(card):
    fft, threads, trailing = sys.modules["cupy"].fft, set(), set()
    forward = fft.fftn

    def fftn(array, axes, **more):
        threads.add(threading.get_ident())
        if not more:  # the data step's
            trailing.add(axes == tuple(range(array.ndim - len(axes), array.ndim)))
        return forward(array, axes=axes, **more)

    fft.fftn = fftn
    partial_echo = several_slices(2).changed(lambda data: data[:, 8:], center_sample=12)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: partial_echo.reconstruct(device="cuda").volume(), range(3)))
    assert (len(threads), trailing) == (1, {True})
    assert relative_error(results[0], partial_echo.reconstruct().volume()) < 0.02


@pytest.mark.slow
def test_an_iteration_takes_few_launches(tool):
    tool("g++")
    assert max(row["Own kernels launched per iteration"] for row in launches(None)) < 30


def test_arrays_too_wait_for_the_test_of_their_gpu(card):
    card.skipped_kernel = "extrapolate"
    reconstruct, kspace, _ = EXAMPLES["partial Fourier"]()
    with pytest.raises(recon.InputError, match="DISAGREES"):
        reconstruct(strict_cupy.DeviceArray(kspace))
    result = reconstruct(kspace, device="auto")
    assert (result.device, [finding.code for finding in result.findings]) == ("cpu", ["gpu_failed"])


@pytest.mark.parametrize("example", ["partial Fourier", "stack of stars"])
def test_own_coil_maps_and_priors_work_on_the_gpu(gpu, example):
    reconstruct, kspace, role = EXAMPLES[example]()
    wanted = getattr(reconstruct(kspace, device="cpu", max_iterations=1), role)
    maps, prior = coils(wanted.shape), lambda threshold, image: (1 - threshold) * image
    wanted = getattr(reconstruct(kspace, device="cpu", coil_maps=maps, magnitude_prior=prior), role)
    result = reconstruct(gpu.xp.asarray(kspace), coil_maps=gpu.xp.asarray(maps), magnitude_prior=prior)
    assert relative_error(getattr(result, role).get(), wanted) < 5e-3


@pytest.mark.parametrize("across_frames", [False, True])
def test_a_prior_for_numpy_gets_numpys_arrays_on_a_host_with_a_gpu(gpu, across_frames):
    def prior(threshold, image):
        return np.asarray(image) * (1 - threshold)

    reconstruct, kspace, role = EXAMPLES["aliased cine"]()
    run = partial(reconstruct, kspace, magnitude_prior=recon.TemporalPrior(prior) if across_frames else prior)
    result = run()
    assert result.device == "cuda:0"
    assert relative_error(getattr(result, role), getattr(run(device="cpu"), role)) < 5e-3


def test_a_noise_covariance_may_be_on_the_gpu(gpu):
    reconstruct, kspace, role = EXAMPLES["many coils"]()
    result = reconstruct(gpu.xp.asarray(kspace), noise_covariance=gpu.xp.asarray(4e-6 * np.eye(20)))
    assert relative_error(getattr(result, role).get(), getattr(reconstruct(kspace, device="cpu"), role)) < 5e-3


def test_kspace_is_not_pinned_and_the_pool_is_emptied_afterwards(card):
    reconstruct, kspace, _ = EXAMPLES["many coils in 3D"]()
    assert not comparison.faults_of(cuda.open_device(0))
    card.pinned = 0
    reconstruct(kspace, device="cuda")
    assert card.pinned < max(card.uploads) / 4
    assert ("cuda.MemoryPool.free_all_blocks", 0, ()) in card.calls


def test_the_readout_correction_takes_a_share_of_the_volume_at_a_time(card, random, monkeypatch):
    sizes, separate = [], cartesian.separate
    monkeypatch.setattr(cartesian, "separate", lambda lines, *more: sizes.append(lines.size) or separate(lines, *more))
    images = strict_cupy.DeviceArray(gaussian(random, (4, 1, 1, 32, 8, 24)))
    echoes = plan_echoes(np.array([1.2, 2.1, 3.3, 4.0]), 3.0, WaterFatOptions())
    evolution = Evolution(0 * images[0].real, 0 * images[0].real, 0 * images[:, 0, 0].real)
    cartesian.instant_images(images, evolution, echoes, np.ones(4), 2)
    assert sum(sizes) == images.size and max(sizes) <= images.size / 8


def test_a_card_that_holds_less_than_it_says_gets_slabs_before_the_cpu_does(card):
    volume = with_phase(blobs((12, 14, 120)))
    kspace = kspace_of(volume, 3) * scattered((12, 14), 0.3, 8)[..., None]
    wanted = recon.partial_fourier(kspace, device="cuda", max_iterations=8).magnitude
    card.largest_array = 0.9 * 4 * volume.size * 8  # of the coil maps
    result = recon.partial_fourier(kspace, device="auto", max_iterations=8)
    assert result.device == "cuda:0" and 0 < relative_error(result.magnitude, wanted) < 0.05


@pytest.mark.slow
def test_a_server_warms_its_card_before_the_first_patient(card):
    doctor.warm_up(device="auto")
    warm, card.variants = card.variants, set()
    reconstruct, kspace, _ = EXAMPLES["six echoes"]()
    reconstruct(kspace)
    assert len(card.variants - warm) < 0.1 * len(card.variants)


def test_the_check_writes_its_page(gpu, tmp_path):
    row = gpu_check.compare(Simulation("water_fat", (1, 32, 32), coils=4, te_ms=(1.2, 2.15, 3.1, 4.05)), "water")
    assert row.agrees and 0 < row.difference < 0.01
    gpu_check.write_page(tmp_path / "page.md", "a card", "3 passed", {"liver": row, "cine": "it took too long"})
    assert all(text in (tmp_path / "page.md").read_text() for text in ("| liver | yes |", "it took too long"))


def test_asking_for_the_gpus_tests_fails_without_a_card_and_needs_no_extras():
    if cuda.count_devices():
        pytest.skip("there is a card")
    program = "import sys, pytest; sys.modules['pypulseq'] = None; sys.exit(pytest.main(['-xq', '-m', 'gpu']))"
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert done.returncode == 1 and "there is no CUDA device" in done.stdout
