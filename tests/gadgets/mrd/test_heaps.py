"""The reader of large files, against h5py's own on files of the ISMRMRD package and ours."""

from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phasecycle
from gadgets.intake.arrival import store
from gadgets.mrd import files
from gadgets.mrd.files import RawFile, write_raw
from phasecycle import InputError
from tests.support.arrays import blobs, contained, scattered, with_phase
from tests.support.shots import acquire_shots, spokes
from tests.support.streams import acquire

VOLUME = acquire(with_phase(contained((12, 20, 24))), scattered((12, 20), 0.6, 10))
SCANS = {"lines": VOLUME.noise_scan() + VOLUME, "spokes": acquire_shots(blobs((1, 32, 32)), spokes(50, (32, 32)))}
needs_chunk_list = pytest.mark.skipif(
    not hasattr(h5py.h5d.DatasetID, "chunk_iter"), reason="h5py 3.7 reads it all itself"
)


@pytest.fixture
def direct(monkeypatch):
    """Small files count as large. Gives which batches were read directly."""
    monkeypatch.setattr(files, "WORTH_THREADS", 0)
    monkeypatch.setattr(files, "BATCH_BYTES", 20_000)
    monkeypatch.setattr(store, "WORTH_KEEPING", 5000)
    found, read = [], files._direct_batch
    monkeypatch.setattr(files, "_direct_batch", lambda *words: found.append(batch := read(*words)) or batch)
    return found


def contents(readouts):
    return [(head, data.tobytes(), None if path is None else path.tobytes()) for head, data, path in readouts]


def ours(stream, path):
    write_raw(path, stream.xml.encode(), stream.readouts())
    return path


@needs_chunk_list
@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("write", [ours, type(VOLUME).write])
def test_it_gives_the_same_readouts_and_images(tmp_path, request, name, write):
    with RawFile(path := write(SCANS[name], tmp_path / "raw.h5")) as raw:
        wanted, images = contents(raw), phasecycle.reconstruct(path)
    batches = request.getfixturevalue("direct")
    with RawFile(path) as raw:
        assert contents(raw) == wanted
    assert np.array_equal(phasecycle.reconstruct(path)["magnitude"], images["magnitude"])
    assert sum(batch is not None for batch in batches) > len(batches) / 2


@pytest.mark.parametrize("change", ["compressed", "rewritten", "with a user block"])
def test_what_it_cannot_place_is_left_to_h5py(tmp_path, direct, change):
    with h5py.File(ours(VOLUME, tmp_path / "first.h5")) as file:
        rows = file["dataset/data"][:]
    with h5py.File(tmp_path / "raw.h5", "w", userblock_size=512 * (change == "with a user block")) as file:
        group = files.create_scan(file, VOLUME.xml.encode())
        table = group.create_dataset(
            "data", data=rows, chunks=(16,), compression="gzip" if change == "compressed" else None
        )
        if change == "rewritten":
            table[60:70] = rows[:10]
        wanted = [values.tobytes() for values in table["data"]]
    with RawFile(tmp_path / "raw.h5") as raw:
        assert [readout.data.tobytes() for readout in raw] == wanted


@needs_chunk_list
@given(st.integers(0, 9), st.integers(0, 31), st.integers(1, 255))
def test_a_damaged_reference_is_never_taken_for_other_samples(tmp_path, direct, row, byte, flip):
    with h5py.File(path := ours(VOLUME, tmp_path / "raw.h5")) as file:
        table = file["dataset/data"]
        at = table.id.get_chunk_info(1).byte_offset + row * table.dtype.itemsize + 340 + byte
    content = bytearray(path.read_bytes())
    content[at] ^= flip
    path.write_bytes(content)
    with suppress(InputError), RawFile(path) as raw:
        heaps = raw._heaps()
        for first in range(50, 90, 8):
            if batch := files._direct_batch(heaps, first, first + 8):
                assert np.array_equal(batch.samples.view("c8").ravel(), np.ravel(VOLUME.data[first : first + 8]))
