"""Regions on maps that are known exactly."""

import csv
import json

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation

import phasecycle
from phasecycle import Finding, InputError, measure
from tests.support.maps import FRAME_MS, VOXEL_MM, WAVE, by_quantity, disc, places, tube, write_maps

SHAPE = 5, 20, 24
FRACTION = np.random.default_rng(0).uniform(5, 25, SHAPE).astype("f4")
LIVER = {"fat_fraction": FRACTION, "r2star": np.full(SHAPE, 200.0)}
NOISY = LIVER | {"fat_fraction_noise": np.full(SHAPE, 3.0), "r2star_noise": np.full(SHAPE, 10.0)}
TURNS = st.tuples(*[st.floats(-3, 3)] * 3).map(lambda turn: Rotation.from_rotvec(turn).as_matrix())


@given(TURNS, TURNS)
def test_a_plane_at_any_angle_gives_poiseuilles_flow(tmp_path, axes, vessel):
    maps, ml = tube(vessel[0], axes=axes)
    slanted = vessel[0] + 0.3 * vessel[1]  # the flow through a slanted cut is the same
    rows = by_quantity(measure(write_maps(tmp_path / "a.h5", maps, axes), regions=[disc("a", normal=slanted)]))
    names = "net_volume_ml", "forward_volume_ml", "backward_volume_ml", "regurgitant_fraction_percent"
    assert [rows[name].value for name in names] == pytest.approx([1.6 * ml, 2 * ml, 0.4 * ml, 20], rel=0.015)
    assert rows["peak_speed_cm_s"].value == pytest.approx(100, rel=0.005)
    assert rows["heart_rate_per_min"].value == pytest.approx(75)
    assert rows["net_flow_l_min"].value == pytest.approx(rows["net_volume_ml"].value * 75 / 1e3)


def test_footward_flow_and_an_oblique_jet_are_told_as_they_are(tmp_path):
    maps, ml = tube((0.6, 0, -0.8), shape=(1, 26, 28))
    rows = by_quantity(measure(write_maps(tmp_path / "a.h5", maps), regions=[disc("a")]))
    assert rows["net_volume_ml"].value == pytest.approx(-1.6 * ml, rel=0.02)
    assert rows["forward_volume_ml"].value == pytest.approx(5 * rows["backward_volume_ml"].value)
    assert rows["peak_speed_cm_s"].value == pytest.approx(100)
    through = {role: maps[role] for role in ("magnitude", "velocity_slice")}
    peak = by_quantity(measure(write_maps(tmp_path / "b.h5", through), regions=[disc("a")]))["peak_speed_cm_s"]
    assert peak.value == pytest.approx(80) and "oblique jet is faster" in peak.note


def test_a_plane_that_is_not_encoded_or_not_covered_says_so(tmp_path):
    maps, _ = tube((1, 0, 0))
    path = write_maps(tmp_path / "a.h5", {role: maps[role] for role in ("magnitude", "velocity_slice")})
    rows = measure(path, regions=[disc("across", normal=(1, 0, 0)), disc("far", (0, 0, 300))])
    assert by_quantity(rows, "across")["net_volume_ml"].value is None
    assert (rows[-1].region, rows[-1].status) == ("far", "not measured")


def test_formulas_join_the_scans_of_a_visit(tmp_path):
    for name, peak in (("aorta", 100), ("trunk", 150)):
        maps, ml = tube((0, 0, 1), shape=(1, 26, 28), peak_cm_s=peak)
        write_maps(tmp_path / f"{name}.h5", maps)
    regions = [disc("aorta", scan="aorta"), disc("main PA", scan="trunk")]
    rows = measure(tmp_path, regions=regions, formulas={"Qp:Qs": "main PA / aorta", "shunt": "main PA-aorta"})
    assert by_quantity(rows, "Qp:Qs")["net_volume_ml_ratio"].value == pytest.approx(1.5)
    assert by_quantity(rows, "shunt")["net_volume_ml"].value == pytest.approx(1.6 * ml / 3, rel=0.02)
    for text, cause in (("aorta / PA", "no region"), ("aorta + aorta / aorta", "cannot be read")):
        with pytest.raises(InputError, match=cause):
            measure(tmp_path, regions=regions, formulas={"x": text})


@given(TURNS, st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_labels_lie_where_their_affine_puts_them(tmp_path, axes, order, signs):
    path, labels = write_maps(tmp_path / "a.h5", LIVER, axes), np.zeros(SHAPE, "i2")
    labels[1:3, 2:9, 4:7], labels[4, 10:, 20:] = 1, 7
    drawn = nibabel.Nifti1Image(labels.T, phasecycle.load(path).affine).as_reoriented(np.array([order, signs]).T)
    nibabel.save(drawn, tmp_path / "labels.nii.gz")
    rows = measure(path, masks=tmp_path / "labels.nii.gz")
    for region, inside in {"1": labels == 1, "7": labels == 7, "pooled": labels > 0}.items():
        row, values = by_quantity(rows, region)["fat_fraction_percent"], FRACTION[inside]
        wanted = values.mean(), values.std(ddof=1), np.median(values), inside.sum()
        assert (row.value, row.sd, row.median, row.voxels) == pytest.approx(wanted, rel=1e-5)


def test_a_contour_may_change_with_the_frame(tmp_path):
    maps, _ = tube((0, 0, 1), shape=(1, 26, 28))
    path, labels = write_maps(tmp_path / "a.h5", maps), (maps["velocity_slice"] > 20).astype("i2")
    nibabel.save(nibabel.Nifti1Image(labels.T, phasecycle.load(path).affine), tmp_path / "labels.nii")
    wanted = (labels * maps["velocity_slice"]).sum() * VOXEL_MM**2 / 100 * FRAME_MS / 1e3
    assert by_quantity(measure(path, masks=tmp_path / "labels.nii"))["net_volume_ml"].value == pytest.approx(wanted)


def test_shapes_of_one_name_span_slices_and_masked_voxels_are_left_out(tmp_path):
    known = places(SHAPE)[..., 0] < 3
    path = write_maps(tmp_path / "a.h5", {role: values * known for role, values in LIVER.items()})
    row = measure(path, regions=[disc("liver", (0, 0, z), 6) for z in (-2, 2, 2.4)])[0]
    inside = (np.linalg.norm(places(SHAPE)[..., :2], axis=-1) <= 6) & (abs(places(SHAPE)[..., 2]) == 2)
    assert (row.voxels, row.masked_voxels) == (inside.sum(), (inside & ~known).sum())
    assert row.value == pytest.approx(FRACTION[inside & known].mean())


@pytest.mark.parametrize(
    ("name", "field_t", "iron"),
    [
        ("hernando2023", 1.494, 5.046),
        ("hernando2023", 2.894, 2.77),
        ("hernando2023", 3.0, 2.668),
        ("wood2005", 1.5, 5.282),
        ("wood2005", 3.0, None),
        ("hernando2023", 0.55, None),
    ],
)
def test_iron_is_given_only_at_a_calibrations_fields(tmp_path, name, field_t, iron):
    rows = measure(write_maps(tmp_path / "a.h5", LIVER, field_t=field_t), regions=[disc("a")], iron=name)
    row = by_quantity(rows)["liver_iron_mg_g"]
    assert row.value == pytest.approx(iron) and name in row.note


def test_a_phantom_gives_each_bias_and_its_line(tmp_path):
    nominal, read = np.array([0, 10, 20, 40]), np.array([0.6, 10.1, 20.3, 38.9])
    path = write_maps(tmp_path / "a.h5", LIVER | {"fat_fraction": np.broadcast_to(read.repeat(6), SHAPE)})
    vials = [disc(f"vial {n}", (12 * i - 18, 0, 0), 3) for i, n in enumerate(nominal)]
    (tmp_path / "vials.csv").write_text("Region;Nominal percent\n" + "".join(f"vial {n};{n},0\n" for n in nominal))
    rows = measure(path, regions=vials, nominal=tmp_path / "vials.csv")
    assert [row.value for row in rows if row.quantity == "bias_points"] == pytest.approx(read - nominal, abs=1e-5)
    values, covariance = np.polyfit(nominal, read, 1, cov=True)
    for row, value, variance in zip(rows[-2:], values, covariance.diagonal(), strict=True):
        assert (row.low, row.high) == pytest.approx(stats.t.interval(0.95, 2, value, np.sqrt(variance)), abs=1e-4)
    with pytest.raises(InputError, match="in percent"):
        measure(path, regions=vials, nominal={"vial 10": 0.1})


@pytest.mark.parametrize(
    ("finding", "status", "left"),
    [
        (None, "ok", ["fat_fraction_percent", "r2star_per_s"]),
        (Finding("assumption", "t1_bias", "T1"), "ok", ["r2star_per_s"]),
        (Finding("doubt", "swap", "water and fat may be swapped"), "doubted", []),
    ],
)
def test_an_interval_is_empty_where_none_is_honest(tmp_path, finding, status, left):
    rows = measure(write_maps(tmp_path / "a.h5", NOISY, findings=[finding] * bool(finding)), regions=[disc("a")])
    assert [row.quantity for row in rows if row.low is not None] == left
    assert all(row.status == status and row.value and (row.low or row.note) for row in rows)


def test_interpolated_voxels_do_not_narrow_an_interval(tmp_path):
    def half_width(encoded_mm):
        path = write_maps(tmp_path / "a.h5", NOISY, PhaseCycleEncodedVoxel=[str(size) for size in encoded_mm])
        row = measure(path, regions=[disc("a", radius_mm=4)])[0]
        return row.high - row.value

    assert half_width((2, 2, 2)) == pytest.approx(1.96 * 3 / np.sqrt(13), rel=0.05)
    assert half_width((4, 4, 2)) == pytest.approx(1.96 * 3 / np.sqrt(13 / 4), rel=0.05)


def test_frames_that_cover_part_of_the_beat_say_so(tmp_path):
    path = write_maps(tmp_path / "a.h5", tube((0, 0, 1), shape=(1, 26, 28))[0], PhaseCycleHeartbeat=["1000"])
    rows = by_quantity(measure(path, regions=[disc("a")]))
    assert f"span {len(WAVE) * FRAME_MS / 1000:.0%}" in rows["net_volume_ml"].note
    assert rows["net_flow_l_min"].value == pytest.approx(rows["net_volume_ml"].value * 60 / 1e3)


def test_the_table_keeps_text_as_text_and_a_damaged_scan_its_row(tmp_path):
    write_maps(tmp_path / "a.h5", LIVER)
    (tmp_path / "b.h5").write_bytes(b"not HDF5")
    rows = measure(tmp_path, tmp_path / "table.csv", regions=[disc("=1+1"), disc('Leber, "groß"', (-8, 0, 0))])
    table = list(csv.DictReader((tmp_path / "table.csv").read_text("utf-8-sig").splitlines()))
    assert [row["region"] for row in table[::2]] == ["'=1+1", 'Leber, "groß"', "pooled", ""]
    assert (table[-1]["scan"], table[-1]["status"]) == ("b", "failed")
    record = tmp_path / "table.provenance.json"
    assert measure(tmp_path, regions=record) == rows and json.loads(record.read_text())["scans"].keys() == {"a"}
    with pytest.raises(InputError):
        measure(tmp_path, tmp_path / "a.h5", regions=record)
    assert "fat_fraction" in phasecycle.load(tmp_path / "a.h5")
