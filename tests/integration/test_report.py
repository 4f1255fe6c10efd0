"""The report in headless Chromium, used as a reader would use it."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from scipy.spatial.transform import Rotation

import phasecycle as package
import recon
from gadgets.mrd.files import write_raw
from phasecycle.export.image_files import read_images
from phasecycle.simulate.demo import volume_of
from phasecycle.simulate.scans import CASES, CYCLE_MS
from tests.support.maps import disc, tube, write_maps
from tests.support.programs import phasecycle
from tests.support.streams import plain, real_time, several_slices, write_images

pytestmark = pytest.mark.slow

CINE = replace(CASES["flow"], shape=(1, 64, 80), frames=10, acceleration=2, noise=0.01, voxel_mm=(5.0, 2.0, 1.5))
LIVER = replace(CASES["water_fat"], shape=(1, 96, 80), acceleration=2, slices=2)


@pytest.fixture
def browse(tool):
    """Opens a page from disk, and fails if it throws, or asks for anything but itself."""
    faults = []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=tool("chromium"))

        def opened(path, width=1280, height=1400):
            page = browser.new_page(viewport={"width": width, "height": height})
            page.on("pageerror", lambda error: faults.append(error))
            page.on("console", lambda message: faults.append(message.text))
            page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
            page.goto(path.as_uri())
            return page

        yield opened
        browser.close()
    assert not faults


def reconstructed(scan, folder):
    write_raw(folder / "raw.h5", scan.header(), scan.readouts())
    phasecycle(
        "recon",
        folder / "raw.h5",
        "-o",
        folder / "images.h5",
        "--report",
        folder / "report.html",
        "--set=uncertainty=on",
    )
    return folder


@pytest.fixture(scope="module")
def cine(tmp_path_factory):
    return reconstructed(CINE, tmp_path_factory.mktemp("cine"))


@pytest.fixture(scope="module")
def liver(tmp_path_factory):
    return reconstructed(LIVER, tmp_path_factory.mktemp("liver"))


def point(page, shape, x, y):
    box = page.locator("#overlay").bounding_box()
    page.mouse.move(box["x"] + x / shape[-1] * box["width"], box["y"] + y / shape[-2] * box["height"])


def drag(page, shape, *corners):
    point(page, shape, *corners[0])
    page.mouse.down()
    for corner in corners[1:]:
        point(page, shape, *corner)
    page.mouse.up()


def saved(page):
    with page.expect_download() as download:
        page.get_by_text("Save CSV").click()
    return list(csv.DictReader(Path(download.value.path()).read_text().splitlines()))


def figures(rows, series, quantity):
    return [float(row["value"]) for row in rows if (row["series"], row["quantity"]) == (series, quantity)]


@pytest.mark.parametrize("width", [1280, 400])
def test_flow_figures_equal_the_librarys_and_the_truth(browse, cine, width):
    page, mask = browse(cine / "report.html", width), np.zeros(CINE.shape[1:], bool)
    mask[24:40, 46:68] = True
    page.select_option("#shape", "freehand")
    drag(page, CINE.shape, (46, 24), (68, 24), (68, 40), (46, 40))
    rows, sizes = saved(page), {"pixel_area_mm2": 3.0, "frame_ms": CYCLE_MS / CINE.frames}
    ours = recon.flow_figures(volume_of(read_images(cine / "images.h5"), "velocity_slice")[:, 0], mask, **sizes)
    assert figures(rows, "velocity_slice", "flow") == pytest.approx(ours.flow_ml_s, rel=1e-9)
    names = "net volume", "peak velocity", "regurgitant fraction"
    shown = [figures(rows, "velocity_slice", name)[0] for name in names]
    assert shown == pytest.approx([*vars(ours).values()][1:], rel=1e-9)
    true = recon.flow_figures(CINE.truth()["velocity_slice"][:, 0], mask, **sizes)
    assert shown == pytest.approx([*vars(true).values()][1:], rel=0.05)
    volumes = [figures(rows, "velocity_slice", f"{way} volume")[0] for way in ("forward", "backward")]
    assert volumes == pytest.approx([(s * ours.flow_ml_s).clip(0).sum() * sizes["frame_ms"] / 1e3 for s in (1, -1)])
    assert f"{2 * sizes['frame_ms']:.0f} ms" in page.text_content(".curve")
    assert f"{ours.net_volume_ml:.4g}" in page.inner_text("#results")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    box = page.locator("#image").bounding_box()
    assert box["width"] / box["height"] == pytest.approx(80 * 1.5 / (64 * 2.0), rel=0.01)


def test_an_ellipse_gives_the_livers_fat_fraction_and_a_pixel_its_value(browse, liver):
    page, shape = browse(liver / "report.html"), LIVER.shape
    drag(page, shape, (26, 30), (38, 42))
    y, x = np.indices(shape[1:]) + 0.5
    fraction, rows = volume_of(read_images(liver / "images.h5"), "fat_fraction")[0, 1], saved(page)
    inside = fraction[np.hypot(x - 32, y - 36) < 6]
    assert figures(rows, "fat_fraction", "mean") == pytest.approx([inside.mean()], rel=1e-5)
    assert figures(rows, "fat_fraction", "deviation") == pytest.approx([inside.std(ddof=1)], rel=1e-4)
    assert figures(rows, "fat_fraction", "mean") + figures(rows, "r2star", "mean") == pytest.approx([15, 55], rel=0.05)
    point(page, shape, 30.5, 33.5)
    assert page.inner_text("#pixel") == f"Column 30, row 33: {fraction[33, 30]:.4g} %"
    assert page.inner_text("#ticks").split() == ["30", "%", "22.5", "15", "7.5", "0"]

    page.press("#overlay", "ArrowDown")
    assert page.inner_text("#slice-name").startswith("0 at") and not page.locator("#overlay polygon").count()
    page.get_by_text("Undo").click()
    assert not page.inner_text("#results")


def test_the_window_and_the_cine_change_the_picture(browse, cine):
    page = browse(cine / "report.html")

    def picture():
        return page.evaluate("document.getElementById('image').toDataURL()")

    first = picture()
    page.fill("#high", "0.3")
    assert picture() != first
    page.get_by_text("Reset").click()
    assert picture() == first
    page.get_by_text("Play", exact=True).click()
    page.locator("#frame-name").filter(has_text="0 at 0 ms").wait_for()


def test_doubts_come_first_and_text_stays_text(browse, tmp_path):
    hostile = 'Check these images: </script><img src="x"> <!-- & more.'
    scan = plain()
    images = [replace(i, meta=i.meta | {"PhaseCycleWarnings": ["Routine.", hostile]}) for i in scan.reconstruct()]
    for image in images:
        del image.meta["PhaseCycleUndersampling"]  # as in an older file, which has only the words
    write_images(tmp_path / "Secret.h5", scan.xml.encode(), images)
    phasecycle("report", tmp_path / "Secret.h5", "-o", tmp_path / "report.html")
    assert "Secret" not in (tmp_path / "report.html").read_text()
    text = browse(tmp_path / "report.html").inner_text("body")
    places = [text.index(part) for part in (hostile, "Routine.", "undersampled", "device=cpu", "times the noise")]
    assert places == sorted(places)


@pytest.mark.parametrize(("size_mb", "said", "rough"), [(0.08, "one slice in", False), (0.02, "row and column", True)])
def test_a_large_scan_is_thinned_and_says_so(browse, tmp_path, size_mb, said, rough):
    scan = several_slices(7)
    write_images(tmp_path / "images.h5", scan.xml.encode(), scan.reconstruct(max_iterations=3))
    phasecycle("report", tmp_path / "images.h5", "-o", tmp_path / "report.html", "--size-mb", size_mb)
    assert (tmp_path / "report.html").stat().st_size < 1e6 * size_mb + 76_000  # the page and its scripts
    page = browse(tmp_path / "report.html")
    drag(page, (48, 40), (10, 10), (30, 30))
    assert said in page.inner_text("#thinned")
    assert page.inner_text("#slice-name").startswith("3 at")
    assert page.is_visible("#rough") == rough
    assert {row["note"] for row in saved(page)} == {"from thinned pixels" * rough}


def test_masked_pixels_are_left_out_counted_and_shown(browse, liver):
    page, shape = browse(liver / "report.html"), LIVER.shape
    page.select_option("#shape", "freehand")
    drag(page, shape, (1, 30), (30, 30), (30, 60), (1, 60))
    inside, rows = volume_of(read_images(liver / "images.h5"), "fat_fraction")[0, 1, 30:60, 1:30], saved(page)
    assert figures(rows, "fat_fraction", "masked pixels") == [np.isnan(inside).sum()] != [0]
    assert figures(rows, "fat_fraction", "mean") == pytest.approx([np.nanmean(inside)], rel=1e-5)
    assert figures(rows, "water", "masked pixels") == [0]
    assert f"{np.isnan(inside).sum()} masked pixels" in page.inner_text("#results")
    point(page, shape, 0.5, 0.5)
    assert page.inner_text("#pixel").endswith("masked") and page.is_visible("#masked")


def test_a_region_drawn_under_zoom_can_be_moved_and_removed(browse, liver):
    page, shape = browse(liver / "report.html"), LIVER.shape
    water = volume_of(read_images(liver / "images.h5"), "water")[0, 1]
    page.get_by_role("button", name="water").click()
    page.select_option("#shape", "freehand")
    page.get_by_text("Zoom in").click()  # columns 20 to 60, rows 24 to 72
    page.keyboard.down("Shift")
    drag(page, shape, (40, 48), (32, 60))  # columns from 24, rows from 18
    page.keyboard.up("Shift")
    drag(page, shape, (4, 4), (24, 4), (24, 20), (4, 20))
    assert figures(saved(page), "water", "mean") == pytest.approx([water[20:28, 26:36].mean()], rel=1e-5)
    pane, image = (page.locator(name).bounding_box() for name in ("#overlay", "#image"))
    assert image["x"] + 24 / 80 * image["width"] == pytest.approx(pane["x"], abs=1)

    page.get_by_text("Fit", exact=True).click()
    drag(page, shape, (30, 24), (35, 44))
    drag(page, shape, (50, 50), (60, 50), (60, 60))
    assert figures(saved(page), "water", "mean")[0] == pytest.approx(water[40:48, 31:41].mean(), rel=1e-5)
    page.get_by_label("Remove region 1").click()
    assert {row["region"] for row in saved(page)} == {"2"}


@pytest.mark.parametrize("width", [1280, 400])
def test_flow_opens_on_the_fastest_frame_beside_its_magnitude_and_stays_in_sight(browse, cine, width):
    page = browse(cine / "report.html", width, 720)
    fastest = (CINE.truth()["velocity_slice"] ** 2).sum(axis=(1, 2, 3)).argmax()
    assert page.inner_text("#frame-name").startswith(f"{fastest} at")
    assert page.inner_text("#identity") == "80 x 64 x 1 voxels of 1.5 x 2 x 5 mm, 10 frames"
    for x in (10, 30, 50):
        drag(page, CINE.shape, (x, 20), (x + 15, 40))
    assert page.locator("#beside-overlay polygon").count() == 3
    page.get_by_label("Remove region 1").scroll_into_view_if_needed()
    for pane in ("#overlay", "#beside-overlay"):
        box = page.locator(pane).bounding_box()
        assert -1 < box["y"] < 720 - box["height"]


def saved_regions(page, path):
    with page.expect_download() as download:
        page.get_by_text("Save regions").click()
    download.value.save_as(path)
    return path


def loaded(page, path, regions):
    path.write_text(json.dumps({"regions": regions}), "utf-16")
    page.set_input_files("#regions-file", path)
    page.get_by_label(f"Remove region {regions[-1]['name']}").wait_for()


def assert_one_value(page, images, folder):
    """In the page, from the command and from Python, for the regions that the page saves."""
    regions, rows = saved_regions(page, folder / "regions.json"), saved(page)
    phasecycle("measure", images, "--regions", regions, "-o", folder / "table.csv")
    table = list(csv.DictReader((folder / "table.csv").read_text("utf-8-sig").splitlines()))
    compared = 0
    for row, line in zip(package.measure(images, regions=regions), table, strict=True):
        wanted = pytest.approx(np.array([row.value, row.low, row.high], float), rel=1e-5, abs=1e-7, nan_ok=True)
        for shown in (one for one in rows if (one["region"], one["unit"]) == (row.region, row.unit)):
            name = shown["series"] if shown["quantity"] == "mean" else shown["quantity"].replace(" ", "_")
            if row.quantity.startswith(name):
                for texts in (shown, line):
                    assert [float(texts[end] or "nan") for end in ("value", "low", "high")] == wanted
                compared += 1
    return compared, {(row["region"], row["quantity"]): row for row in table}


def test_named_regions_span_slices_outlast_a_reload_and_equal_the_tables(browse, liver, tmp_path):
    page = browse(liver / "report.html")
    assert page.get_by_role("button", pressed=True).inner_text() == "fat fraction"
    page.fill("#name", "<b>right lobe")
    drag(page, LIVER.shape, (26.2, 30.3), (38, 42))
    page.press("#overlay", "ArrowDown")
    drag(page, LIVER.shape, (24, 28), (33.3, 40))
    page.fill("#name", "")
    drag(page, LIVER.shape, (3, 40), (14, 55))
    page.get_by_label("Name of region 1").fill("rim")
    page.keyboard.press("Tab")
    page.reload()
    loaded(page, tmp_path / "disc.json", [disc("spleen", (21, -21, 0), 5)])
    compared, table = assert_one_value(page, liver / "images.h5", tmp_path)
    assert compared == 4 * 3
    lobe = table["<b>right lobe", "fat_fraction_percent"]
    assert float(lobe["low"]) < 15 < float(lobe["high"]) and int(lobe["voxels"]) > 180


def test_a_cines_volumes_and_intervals_equal_the_tables(browse, cine, tmp_path):
    page = browse(cine / "report.html")
    loaded(page, tmp_path / "discs.json", [disc("up", (25, 0, 0)), disc("down", (-25, 0, 0))])
    compared, table = assert_one_value(page, cine / "images.h5", tmp_path)
    assert compared == 2 * 6 and table["down", "net_volume_ml"]["low"]
    assert "Forward, where most blood goes, is towards the feet" in page.inner_text("#results")


def test_a_real_time_run_gives_its_curve_and_no_stroke_volume(browse, tmp_path):
    stream, truth = real_time(30)
    phasecycle("recon", stream.write(tmp_path / "raw.h5"), "-o", tmp_path / "out.h5", "--report", tmp_path / "out.html")
    page = browse(tmp_path / "out.html")
    loaded(page, tmp_path / "disc.json", [disc("pipe", (0, 0, 0), 22)])
    rows = saved(page)
    assert figures(rows, "velocity_slice", "flow") == pytest.approx(truth.sum(axis=(1, 2)) * 0.04, abs=6)
    assert not figures(rows, "velocity_slice", "net volume") and "Over the run" in page.inner_text("#results")


def test_a_plane_that_is_dragged_across_a_vessel_turns_to_face_its_flow(browse, tmp_path):
    way, axes = np.array([0.7, 0.4, -0.59]), Rotation.from_rotvec([0.1, -0.2, 0.3]).as_matrix()
    maps, ml = tube(way, axes=axes, radius_mm=8)
    phasecycle("report", images := write_maps(tmp_path / "a.h5", maps, axes), "-o", tmp_path / "report.html")
    drag(page := browse(tmp_path / "report.html"), (26, 28), (15, 7), (15, 19))
    compared, table = assert_one_value(page, images, tmp_path)
    assert compared == 6 and float(table["1", "net_volume_ml"]["value"]) == pytest.approx(1.6 * ml, rel=0.02)
    assert json.loads((tmp_path / "regions.json").read_text())["regions"][0]["normal"] == pytest.approx(way, abs=0.01)


@pytest.mark.parametrize("turn", [(0, 0, 0), (0, 3.0, 0), (1.3, 1.1, 1.2)])
def test_a_plane_on_a_projection_gives_the_tables_flow_however_the_volume_lies(browse, tmp_path, turn):
    axes = Rotation.from_rotvec(turn).as_matrix()
    maps, ml = tube([0, 0.2, 1], axes=axes, radius_mm=8)
    maps["mean_angiogram"] = np.sqrt(sum(maps[role] ** 2 for role in maps if "velocity" in role)).mean(axis=0)
    phasecycle("report", images := write_maps(tmp_path / "a.h5", maps, axes), "-o", tmp_path / "report.html")
    page = browse(tmp_path / "report.html")
    box = page.get_by_label("from R to L and H to F").bounding_box()
    page.mouse.move(box["x"] + 0.27 * box["width"], box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.73 * box["width"], box["y"] + box["height"] / 2)
    page.mouse.up()
    compared, table = assert_one_value(page, images, tmp_path)
    assert compared == 6 and float(table["1", "net_volume_ml"]["value"]) == pytest.approx(1.6 * ml, rel=0.02)
    assert "".join(page.locator("[id^=side-]").all_text_contents()) in ("RLAP", "APHF", "RLHF")


def test_a_file_that_holds_no_regions_is_named_and_costs_none(browse, liver, tmp_path):
    drag(page := browse(liver / "report.html"), LIVER.shape, (26, 30), (38, 42))
    (tmp_path / "odd.json").write_text('[{"name": "a", "center_mm": [0, 0], "radius_mm": 3}]')
    page.set_input_files("#regions-file", tmp_path / "odd.json")
    page.locator("#unloaded").filter(has_text="region 1 needs").wait_for()
    assert page.locator("#overlay polygon").count() == 1
