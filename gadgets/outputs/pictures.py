"""PNG pictures of images."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gadgets.applications import role_of
from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.images import Image
from gadgets.mrd.roles import MAGNITUDE, Role

COLOURS = {
    "rad": "twilight",
    "%": "magma",
    "Hz": "coolwarm",
    "1/s": "viridis",
    "cm/s": "RdBu_r",
    "x noise": "inferno",
    "": "gray",
}


@dataclass(frozen=True)
class Panel:
    title: str
    pixels: np.ndarray
    window: tuple[float, float]
    unit: str = ""
    aspect: float = 1.0


def colours_of(unit: str) -> str:
    return COLOURS.get(unit, "viridis")


def window_of(image: Image, role: Role, values: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest of some values to show."""
    bright = image.number("PhaseCycleBrightness") or float(np.nanmax(abs(values))) or 1.0
    scale = image.number("FlowVelocity", 1) if role.unit else bright
    return role.window[0] * scale, role.window[1] * scale


def draw(path: Path, rows: Sequence[Sequence[Panel]]) -> None:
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
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def draw_overview(path: Path, images: Iterable[Image]) -> None:
    """The middle slice of each role; for flow, at the frame where the angiogram is brightest."""
    volumes: dict[str, dict[int, list[Image]]] = defaultdict(lambda: defaultdict(list))
    first: dict[str, list[int]] = {}
    for image in images:
        counters = [int(image.head[name]) for name in ("repetition", "set", "contrast")]
        if first.setdefault(image.role, counters) == counters:
            volumes[image.role][int(image.head["phase"])].append(image)
    flow = volumes.get("angiogram", {})
    frame = max(flow, key=lambda t: sum(float(np.square(image.pixels).sum()) for image in flow[t]), default=None)
    panels = [_panel(frames[min(frames) if frame is None else frame]) for frames in volumes.values()]
    columns = math.ceil(len(panels) / math.ceil(len(panels) / 4))
    draw(path, [panels[i : i + columns] for i in range(0, len(panels), columns)])


def _panel(slices: list[Image]) -> Panel:
    image, role = slices[0], role_of(slices[0].application, slices[0].role) or MAGNITUDE
    volume = np.stack([one.values() for one in sorted(slices, key=lambda one: one.height)])
    sizes = image.head["field_of_view"][::-1] / [1, *volume.shape[1:]]
    across = int(np.argmin(volume.shape)) if min(volume.shape[1:]) < 8 else 0  # a thin slab is shown face on
    pixels, (height, width) = volume.take(volume.shape[across] // 2, across), np.delete(sizes, across)
    return Panel(role.title, pixels, window_of(image, role, pixels), role.unit, float(height / width))
