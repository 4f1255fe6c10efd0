"""BART's and NumPy's arrays as people save them. Each remedy that a refusal offers is followed."""

import gzip
import subprocess
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import phasecycle
from phasecycle import InputError
from phasecycle.readers.sources import open_raw
from tests.support.arrays import blobs, contained, decibels, kspace_of, transform, with_phase
from tests.support.cfl import in_dimensions, write_cfl
from tests.support.findings import codes
from tests.support.shots import samples_of, spokes, stacked

PLANE = 32, 32
STILL, VOLUME, PATH = blobs(PLANE), contained((12, *PLANE)), spokes(50, PLANE)
KSPACE, SHOTS = kspace_of(with_phase(STILL)), samples_of(with_phase(STILL), PATH)
AS_BART = in_dimensions(KSPACE, 3, 1, 0)


def refusal(cause, source, **options):
    with pytest.raises(InputError, match=cause):
        phasecycle.reconstruct(source, **options)


def is_right(source, truth=STILL, **options):
    images = phasecycle.reconstruct(source, **options)
    return decibels(images["magnitude"], truth) > 30 and not images.doubts


@pytest.mark.parametrize("frames_and_encodes", [(10, 6), (10, 11), (6, 11)])
def test_a_cine_has_its_frames_and_encodes_in_any_of_barts_places(tmp_path, frames_and_encodes):
    gains = np.arange(1, 7).reshape(3, 2)
    path = write_cfl(tmp_path / "k", in_dimensions(np.multiply.outer(gains, KSPACE), *frames_and_encodes, 3, 1, 0))
    found = phasecycle.read(path, venc_cm_s=100).kspace
    assert np.allclose(np.squeeze(found), np.multiply.outer(gains, KSPACE), atol=1e-4)


def test_dimension_13_is_a_stacks_partitions_only_if_kz_says_so(tmp_path):
    path = stacked(PATH, 12)
    shots = write_cfl(tmp_path / "k", in_dimensions(samples_of(VOLUME, path), 3, 13, 2, 1))
    assert is_right(shots, VOLUME, trajectory=write_cfl(tmp_path / "t", in_dimensions(path[..., ::-1], 13, 2, 1, 0)))


def test_slices_that_look_encoded_are_doubted(tmp_path, tool):
    path = write_cfl(tmp_path / "k", in_dimensions(kspace_of(VOLUME, 3), 3, 13, 1, 0))
    assert "encoded_slices" in codes(phasecycle.reconstruct(path, max_iterations=1))
    subprocess.run([tool("bart"), "fft", "-i", "-u", "8192", tmp_path / "k", tmp_path / "z"], check=True)
    assert is_right(tmp_path / "z.cfl", VOLUME)


@pytest.mark.parametrize(
    "header",
    [b"#dimensions\r\n32,32,1,4\r\n", b"# Dimensions\n32\t32\t1\t4", "# DIMENSIONS: 32; 32; 1; 4\n".encode("utf-16")],
)
def test_a_hdr_may_be_spelt_in_other_ways(tmp_path, header):
    write_cfl(tmp_path / "k", AS_BART).rename(tmp_path / "K.CFL")
    (tmp_path / "K.HDR").write_bytes(header)
    assert np.allclose(np.squeeze(phasecycle.read(tmp_path / "K.CFL").kspace), KSPACE, atol=1e-4)


def test_a_cfl_of_another_length_is_named_for_what_it_is(tmp_path):
    whole = (path := write_cfl(tmp_path / "k", AS_BART)).read_bytes()
    path.write_bytes(AS_BART.astype("c16").tobytes("F"))
    refusal("complex128", path)
    path.write_bytes(whole[:-8])
    refusal("copy both again", path)
    path.write_bytes(whole + bytes(8))
    assert "longer_than_declared" in codes(phasecycle.reconstruct(path))


@pytest.mark.parametrize(
    ("kspace", "cause"),
    [
        (transform(KSPACE, 2, inverse=True), "holds images"),
        (transform(KSPACE, 1, inverse=True), "transformed already"),
        (np.stack([KSPACE, 0.8 * KSPACE], axis=1), "axis of 2"),
        (np.stack([KSPACE] * 3), "axis of 4|coils"),
    ],
    ids=["coil images", "a transformed readout", "two slices", "slices before coils"],
)
def test_axes_that_are_not_encoded_are_refused(kspace, cause):
    refusal(cause, kspace)


@pytest.mark.parametrize("scale", [2 * np.pi / 32, 1 / 32, 1 / 0.064, 2 * np.pi / 0.064])
def test_a_trajectory_in_other_units_asks_for_the_matrix(scale):
    refusal("set encoded_matrix", SHOTS, trajectory=PATH * scale)
    assert is_right(SHOTS, trajectory=PATH * scale, encoded_matrix=(32, 32, 1))


def test_a_trajectory_may_be_complex_weighted_or_in_the_other_form(tmp_path):
    weighted = np.dstack([PATH, np.hypot(*PATH.T).T])
    for trajectory in (
        PATH @ [1j, 1],
        weighted,
        write_cfl(tmp_path / "t", np.dstack([PATH[..., ::-1], 0 * PATH[..., 0]]).T),
    ):
        assert is_right(SHOTS, trajectory=trajectory)


def test_sound_files_of_other_forms_are_refused_for_what_they_are(tmp_path):
    scipy.io.savemat(tmp_path / "k.mat", {"k": KSPACE})
    np.savez(tmp_path / "k.npz", KSPACE)
    (tmp_path / "k.h5.gz").write_bytes(gzip.compress(b"raw"))
    (tmp_path / "k.txt").write_text("notes")
    for name, cause in {"mat": "MATLAB", "npz": "numpy.save", "h5.gz": "unpack", "txt": "nor in another form"}.items():
        refusal(cause, tmp_path / f"k.{name}")


@given(at=st.integers(6, 127), junk=st.sampled_from([b"", b"(", b"'", b"9" * 25, b"\xff", b"-", b"O", b"\n", b"0"]))
def test_a_damaged_npy_header_is_read_or_refused(tmp_path, at, junk):
    np.save(path := tmp_path / "k.npy", KSPACE)
    whole = path.read_bytes()
    path.write_bytes(whole[:at] + junk + whole[at + (len(junk) or 1) :])
    with suppress(InputError), open_raw(path) as raw:
        assert 0 < sum(1 for _ in raw) <= KSPACE.size


@given(
    words=st.lists(
        st.sampled_from(["32", "4", "1", "0", "-1", "x", "1e9", "9" * 30, "\n", "# Data\n..", "²"]), max_size=18
    )
)
def test_a_damaged_hdr_is_read_or_refused(tmp_path, words):
    path = write_cfl(tmp_path / "k", AS_BART)
    (tmp_path / "k.hdr").write_text(f"# Dimensions\n{' '.join(words)}")
    with suppress(InputError), open_raw(path) as raw:
        assert 0 < sum(1 for _ in raw) <= KSPACE.size
