"""PNG pictures of images."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.images import Image
from gadgets.mrd.provenance import Provenance
from phasecycle.export.series import Series, series_of
from phasecycle.export.windows import colours_of, window_of


@dataclass(frozen=True)
class Panel:
    title: str
    pixels: np.ndarray
    window: tuple[float, float]
    unit: str = ""
    aspect: float = 1.0


def draw(path: Path, rows: Sequence[Sequence[Panel]], record: Provenance | None = None, heading: str = "") -> None:
    columns = max(map(len, rows))
    figure = Figure((3.1 * columns, 2.8 * len(rows)), layout="constrained")
    for row, line in zip(rows, figure.subplots(len(rows), columns, squeeze=False), strict=True):
        for axes in line:
            axes.set_axis_off()
        for panel, axes in zip(row, line, strict=False):
            low, high = panel.window
            shown = axes.imshow(panel.pixels, colours_of(panel.unit), vmin=low, vmax=high, aspect=panel.aspect)
            axes.set_title(panel.title, fontsize=10)
            if panel.unit:
                figure.colorbar(shown, ax=axes, label=panel.unit, shrink=0.75)
    if heading:
        figure.suptitle(textwrap.shorten(heading, 40 * columns), color="firebrick", fontsize=9, parse_math=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Comment": str(record)} if record else None)


def draw_overview(path: Path, images: Iterable[Image]) -> None:
    all_series = list(series_of(images))
    panels = middle_panels(all_series)
    columns = math.ceil(len(panels) / math.ceil(len(panels) / 4))
    doubt = next((text for series in all_series for image in series.images.values() for text in image.doubts), "")
    draw(path, [panels[i : i + columns] for i in range(0, len(panels), columns)], all_series[0].provenance, doubt)


def middle_panels(all_series: Sequence[Series]) -> list[Panel]:
    """The middle slice of each series; for flow, at the frame where the angiogram is brightest."""
    all_series = [series.upright() for series in all_series]
    cines = [series.values(range(series.shape[3]), [0])[0, 0] for series in all_series]
    named = {series.name: frames for series, frames in zip(all_series, cines, strict=True)}
    frame = np.nansum(named["angiogram"] ** 2, axis=(1, 2, 3)).argmax() if "angiogram" in named else 0
    return [
        _panel(series, frames[min(frame, len(frames) - 1)]) for series, frames in zip(all_series, cines, strict=True)
    ]


def _panel(series: Series, volume: np.ndarray) -> Panel:
    image = series.first
    role = series.role
    sizes = image.head["field_of_view"][::-1] / [1, *volume.shape[1:]]
    across = int(np.argmin(volume.shape)) if min(volume.shape[1:]) < 8 else 0  # a thin slab is shown face on
    pixels = volume.take(volume.shape[across] // 2, across)
    height, width = np.delete(sizes, across)
    return Panel(role.title, pixels, window_of(image, role, volume), role.unit, float(height / width))
