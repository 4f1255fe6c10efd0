"""What is adopted holds for the whole scan and is recorded, and tables follow what is withheld."""

import numpy as np

import phasecycle
from tests.support.arrays import axes_of, decibels, dixon_phantom
from tests.support.maps import disc
from tests.support.streams import acquire

SIX = tuple(1.2 + 0.95 * np.arange(6))
ECHOES = dixon_phantom(SIX, (1, 48, 44))[0]


def rows_of(stream, folder, radius_mm=10, **settings):
    phasecycle.reconstruct(stream.write(folder / "raw.h5"), **settings).save(folder / "images.h5")
    rows = phasecycle.measure(folder / "images.h5", regions=[disc("region", (0, 0, 0), radius_mm)])
    return {row.quantity: row for row in rows}


def test_a_repetition_that_cannot_tell_the_sign_gets_that_of_the_first():
    water = abs(ECHOES[:1]) * np.exp(-0.2j * np.array(SIX))[:, None, None, None]
    stream = acquire(ECHOES.conj(), te_ms=SIX) + acquire(water, te_ms=SIX).changed(repetition=1)
    images = stream.declaring("repetition", 2).reconstruct()
    assert [image.provenance.adopted for image in images.of("water")] == [{"precession": "-1"}] * 2
    assert np.nanmedian(images.volume("field_map", repetition=1)) > 25


def test_like_repeats_what_was_adopted(tmp_path):
    raw = acquire(ECHOES.conj(), te_ms=SIX).write(tmp_path / "raw.h5")
    first = phasecycle.reconstruct(raw)
    first.save(tmp_path / "first.h5")
    again = phasecycle.reconstruct(raw, like=tmp_path / "first.h5")
    assert again.provenance.chosen == {"precession": "-1"}
    np.testing.assert_array_equal(again["fat_fraction"], first["fat_fraction"])


def test_two_legs_at_the_edges_stay_apart():
    _, y, x = axes_of((1, 64, 48))
    legs = (np.hypot((abs(y) - 0.9) / 0.4, x / 0.5) < 1) * (1 + 0.3 * x + 0.2 * y)
    assert decibels(acquire(legs, count=8).reconstruct().volume(), legs) > 40


def test_two_sets_of_four_give_no_velocity():
    stream = acquire(np.stack([ECHOES[:1]] * 4)).with_parameters(VENC_0=100)
    assert {image.role for image in stream[stream.index["set"] < 2].reconstruct()} == {"magnitude", "phase"}


def test_a_table_says_why_a_map_is_withheld(tmp_path):
    row = rows_of(acquire(ECHOES[:2], te_ms=SIX[:2]), tmp_path)["fat_fraction_percent"]
    assert row.value is None and row.status == "not measured" and "Two echoes" in row.note


def test_a_region_that_is_mostly_masked_has_no_value(tmp_path):
    _, y, x = axes_of((1, 48, 44))
    row = rows_of(acquire(ECHOES * (np.hypot(x, y) > 0.35), te_ms=SIX), tmp_path, radius_mm=18)["r2star_per_s"]
    assert row.value is None and row.voxels / 2 < row.masked_voxels < row.voxels


def test_flow_without_still_tissue_gives_volumes_only_if_the_offsets_are_accepted(tmp_path):
    _, y, x = axes_of((1, 48, 44))
    profile = np.clip(1 - (x**2 + y**2) / 0.09, 0, 1)
    images = (profile > 0) * np.exp(1j * np.multiply.outer(np.outer(np.ones(6), [0, 1.5]), profile))
    stream = acquire(images[:, :, None]).with_parameters(VENC_0=100)
    rows = rows_of(stream, tmp_path, 14)
    assert rows["net_volume_ml"].value is None and rows["peak_speed_cm_s"].value > 40
    (tmp_path / "raw.h5").unlink()
    assert rows_of(stream, tmp_path, 14, background_correction=False)["net_volume_ml"].value > 0
