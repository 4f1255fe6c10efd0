"""Fill the report's page. Only the attributes named here reach it, and none of them identifies a patient."""

import base64
import json
from collections.abc import Callable, Iterable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.images import Image
from gadgets.mrd.provenance import fullest
from gadgets.outputs.caveats import (
    DEVIATIONS,
    LEAST_KNOWN,
    MARGINS,
    MOST_WITHOUT_NOISE,
    caveats_of,
    covariance_of,
    voxels_per_sample,
    withheld_in,
)
from phasecycle.export.masks import Masks
from phasecycle.export.report.thinning import Thinning, kept
from phasecycle.export.series import DIRECTIONS, Series, series_of
from phasecycle.export.windows import colours_of, window_of
from recon.errors import InputError
from recon.findings import collect_findings
from recon.withholding import VOLUMES

SIZE_MB = 64.0  # a browser holds several copies while it opens the page
FACTS = {name: f"PhaseCycle{name}" for name in ("Application", "Model", "Sampling", "Settings", "Version", "Device")}
SCRIPTS = (
    "geometry.js",
    "measure.js",
    "flow.js",
    "regions.js",
    "results.js",
    "viewer.js",
    "projections.js",
    "controls.js",
)
MOST_VARIANTS = 4  # of a fact that differs between slices


def write_report(path: Path, read: Callable[[], Iterable[Image]], size_mb: float = SIZE_MB) -> None:
    """`read` gives the images series by series. It is called twice, so that only one series is held at a time."""
    said: dict[str, dict[str, None]] = {name: {} for name in (*FACTS.values(), "PhaseCycleWarnings", "PhaseCycleNotes")}
    shapes = []
    misfits = []
    masks = Masks()
    grids = dict[int, str]()
    doubts: dict[str, None] = {}
    caveats: dict[str, list[str]] = {}
    withheld: dict[str, str] = {}
    record = None
    with collect_findings() as left_out:
        for series in series_of(read()):
            shown = series.upright()
            shapes.append((*shown.shape, *shown.first.pixels.shape))
            masks.add(shown)
            caveats |= caveats_of(series.images.values())
            withheld |= withheld_in(series.images.values())
            record = fullest([record, series.provenance])
            grids.setdefault(series.slab, _grid(series))
            for image in series.images.values():
                misfits += [image.number("PhaseCycleMisfit")] if "PhaseCycleMisfit" in image.meta else []
                doubts |= dict.fromkeys(image.doubts)
                for name, texts in said.items():
                    texts |= dict.fromkeys(image.meta.get(name, []))
    if not shapes:
        raise InputError("There are no 2D images to report on; give the file that recon or send wrote.")
    thinning = Thinning.to_fit(shapes, 1e6 * size_mb)
    warnings = [*said["PhaseCycleWarnings"], *map(str, left_out)]
    facts = {title: _listed(list(said[name]), name) for title, name in FACTS.items()} | {"Misfit": _misfit(misfits)}
    facts["Input SHA-256"] = record.input_sha256 if record and record.input_sha256 else "not recorded"
    scan: dict[str, Any] = {
        "doubts": list(doubts),
        "warnings": [text for text in warnings if text not in doubts],
        "thinned": thinning.describe(1e6 * size_mb),
        "pixelStep": thinning.pixels,
        "sliceStep": thinning.slices,
        "inputSha256": record.input_sha256 if record else "",
        "caveats": caveats,
        "whyNoVolumes": withheld.get(VOLUMES, ""),
        "leastKnown": LEAST_KNOWN,
        "margins": {name: margin._asdict() for name, margin in MARGINS.items()},
        "deviations": DEVIATIONS,
        "mostWithoutNoise": MOST_WITHOUT_NOISE,
        "identity": "; ".join(dict.fromkeys(grids.values())),
        "facts": facts | ({"Notes": "; ".join(said["PhaseCycleNotes"])} if said["PhaseCycleNotes"] else {}),
        "series": [],
    }
    before, after = _part("page.html").replace("/* style */", _part("page.css")).split("<!-- data -->")
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8") as page, collect_findings():
        page.write(before + (f"<!-- {record} -->\n" if record else ""))
        for number, series in enumerate(series_of(read())):
            description, values = _described(series, thinning, masks)
            scan["series"].append(description)
            page.write(f'<script type="text/plain" id="values-{number}">{_base64(values)}</script>\n')
        text = json.dumps(scan).replace("<", "\\u003c")  # so that no text can end the element
        page.write(f'<script type="application/json" id="scan">{text}</script>\n')
        page.write(f"<script>{''.join(map(_part, SCRIPTS))}</script>{after}")


def _part(name: str) -> str:
    return files("phasecycle.export.report").joinpath(name).read_text(encoding="utf-8")


def _base64(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()


def _listed(texts: list[str], name: str) -> str:
    if name == "PhaseCycleSettings":
        return " ".join(texts) or "not recorded"
    return " / ".join(texts[:MOST_VARIANTS]) + (" and others" if len(texts) > MOST_VARIANTS else "") or "not recorded"


def _misfit(misfits: list[float]) -> str:
    if not misfits:
        return "not recorded"
    return f"{np.median(misfits):.2f} times the noise, and {max(misfits):.2f} at worst. A perfect model leaves about 1."


def _grid(series: Series) -> str:
    rows, columns = series.first.pixels.shape
    width, height = series.pixel_mm
    thickness = float(series.first.head["field_of_view"][2])
    frames = series.shape[2]
    voxels = f"{columns} x {rows} x {series.shape[3]} voxels of {width:.3g} x {height:.3g} x {thickness:.3g} mm"
    return voxels + (f", {frames} frames" if frames > 1 else "")


def _described(acquired: Series, thinning: Thinning, masks: Masks) -> tuple[dict[str, Any], np.ndarray]:
    series = acquired.upright()
    slices = kept(series.shape[3], thinning.slices)
    repetitions = kept(series.shape[0], thinning.repetitions)
    rows, columns = (kept(count, thinning.pixels) for count in series.first.pixels.shape)
    values = series.values(slices, repetitions)
    if series.role.is_masked:
        values[masks.of(series)[repetitions][:, :, :, slices]] = np.nan
    values = values[..., rows.start :: rows.step, columns.start :: columns.step]
    role = series.role
    planes = series.along(3)
    encoded = acquired.along(3)  # the velocities follow these axes
    description: dict[str, Any] = {
        "name": series.name,
        "role": series.first.role,
        "title": role.title + (f" (slab {series.slab + 1})" if series.slab else ""),
        "unit": role.unit,
        "slab": series.slab,
        "window": window_of(series.first, role, values),
        "colours": _base64(colormaps[colours_of(role.unit)](np.linspace(0, 1, 256), bytes=True)),
        "rows": len(rows),
        "columns": len(columns),
        "firstPixel": [columns.start, rows.start],
        "pixelMm": [size * thinning.pixels for size in series.pixel_mm],
        "steps": {
            "repetition": [str(int(series.along(0)[r].head["repetition"])) for r in repetitions],
            "encode": [f"set {image.head['set']} echo {image.head['contrast']}" for image in series.along(1)],
            "frame": [f"{t} at {ms:.0f} ms" for t, ms in enumerate(series.trigger_ms)],
            "slice": [f"{z} at {planes[z].height:.1f} mm" for z in slices],
        },
        "frameMs": series.frame_ms,
        "firstMs": series.trigger_ms[0],
        "edges": [[_side(planes[z].head[name]) for name in ("read_dir", "phase_dir")] for z in slices],
        "isRealTime": series.is_real_time,
        "beatMs": series.first.number("PhaseCycleHeartbeat"),
        "voxelsPerSample": voxels_per_sample(series.first),
        "slices": [_thinned(series.affine([z]), columns, rows, range(1)) for z in slices],
        "volume": None if (volume := series.volume_affine) is None else _thinned(volume, columns, rows, slices),
        "axes": [[encoded[z].head[name].tolist() for name in DIRECTIONS.values()] for z in slices],
    }
    if series.first.role == "velocity_noise":
        description["covariances"] = [np.nan_to_num(covariance_of(planes[z])).tolist() for z in slices]
    return description, values


def _thinned(affine: np.ndarray, *steps: range) -> list[list[float]]:
    """The three axes and the origin of the columns, rows and slices that are kept."""
    thinning = np.diag([*(one.step for one in steps), 1.0])
    thinning[:3, 3] = [one.start for one in steps]
    return list((affine @ thinning)[:3].T.tolist())


def _side(direction: np.ndarray) -> str:
    """The sides of the patient that a direction mostly leads from and to."""
    axis = int(abs(direction).argmax())
    return ("RL", "AP", "FH")[axis][:: 1 if direction[axis] > 0 else -1] if direction.any() else ""
