"""PNG pictures of images."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gadgets.mrd.atomic import atomic_path
from gadgets.mrd.images import Image
from gadgets.mrd.roles import Role
from gadgets.outputs.stacks import Stack, stacks_of

COLOURS = {"rad": "twilight", "%": "magma", "Hz": "coolwarm", "cm/s": "RdBu_r", "x noise": "inferno", "": "gray"}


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
    """The middle slice of each series; for flow, at the frame where the angiogram is brightest."""
    stacks = [(stack, stack.values(range(stack.shape[3]), [0])[0, 0]) for stack in stacks_of(images)]
    flow = [np.nansum(frames**2, axis=(1, 2, 3)).argmax() for stack, frames in stacks if stack.name == "angiogram"]
    panels = [_panel(stack, frames[flow[0] if flow else 0]) for stack, frames in stacks]
    columns = math.ceil(len(panels) / math.ceil(len(panels) / 4))
    draw(path, [panels[i : i + columns] for i in range(0, len(panels), columns)])


def _panel(stack: Stack, volume: np.ndarray) -> Panel:
    image, role = stack.first, stack.role
    sizes = image.head["field_of_view"][::-1] / [1, *volume.shape[1:]]
    across = int(np.argmin(volume.shape)) if min(volume.shape[1:]) < 8 else 0  # a thin slab is shown face on
    pixels, (height, width) = volume.take(volume.shape[across] // 2, across), np.delete(sizes, across)
    return Panel(role.title, pixels, window_of(image, role, pixels), role.unit, float(height / width))
