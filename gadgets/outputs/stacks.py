"""The 2D images of a series, joined again into arrays."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from gadgets.applications import role_of
from gadgets.mrd.images import Image
from gadgets.mrd.roles import SERIES_PER_STACK, Role
from recon.errors import warn

Place = tuple[int, int, int, int]


@dataclass(frozen=True)
class Stack:
    """One series. Its axes are (repetition, echo or set, frame, slice), and slices rise along their normal."""

    images: dict[Place, Image]  # an aborted scan has gaps
    shape: Place

    @property
    def first(self) -> Image:
        return self.images[min(self.images)]

    @property
    def series(self) -> int:
        return int(self.first.head["image_series_index"])

    @property
    def slab(self) -> int:
        """Equal for series that show the same slices."""
        return self.series // SERIES_PER_STACK

    @property
    def name(self) -> str:
        """Safe in a file name, even if another program made the images."""
        if not re.fullmatch(r"\w{1,40}", self.first.role, re.ASCII):
            return f"series_{self.series}"
        return self.first.role + (f"_slab{self.slab + 1}" if self.slab else "")

    @property
    def role(self) -> Role:
        unit = self.first.text("PhaseCycleUnits").removesuffix("a.u.")
        return role_of(self.first.application, self.first.role) or Role(self.series, self.name, unit)

    @property
    def pixel_mm(self) -> tuple[float, float]:
        """Along the columns and the rows."""
        (width, height, _), (rows, columns) = self.first.head["field_of_view"].tolist(), self.first.pixels.shape
        return width / columns or 1.0, height / rows or 1.0

    def along(self, axis: int) -> list[Image]:
        """An image for each step along an axis."""
        found = {place[axis]: image for place, image in sorted(self.images.items(), reverse=True)}
        return [found[step] for step in range(self.shape[axis])]

    def values(self, slices: Iterable[int], repetitions: Iterable[int] | None = None) -> np.ndarray:
        """(repetition, echo or set, frame, slice, y, x) in physical units; NaN where an image is missing."""
        steps = [list(repetitions or range(self.shape[0])), range(self.shape[1]), range(self.shape[2]), list(slices)]
        values = np.full((*map(len, steps), *self.first.pixels.shape), np.nan, "<f4")
        for r, e, t, z in np.ndindex(values.shape[:4]):
            if image := self.images.get((steps[0][r], e, t, steps[3][z])):
                pixels = abs(image.pixels) if image.pixels.dtype.kind == "c" else image.values()
                values[r, e, t, z] = pixels * image.number("PhaseCycleIntensityScale", 1)
        return values


def stacks_of(images: Iterable[Image]) -> Iterator[Stack]:
    """From images that come series by series, as a file gives them."""
    for number, members in groupby(images, lambda image: int(image.head["image_series_index"])):
        series = list(members)
        if series[0].pixels.ndim != 2 or series[0].pixels.dtype.names:
            warn(f"Series {number} holds no plain 2D images, and is left out.")
            continue
        counters = np.array([_counters(image) for image in series])
        steps = [np.unique(column, return_inverse=True)[1] for column in counters.T]
        heights = {int(slice_step): _order(image) for slice_step, image in zip(steps[3], series, strict=True)}
        ranks = {step: rank for rank, step in enumerate(sorted(heights, key=heights.__getitem__))}
        places = [(r, e, t, ranks[z]) for r, e, t, z in np.transpose(steps).tolist()]
        repetitions, encodes, frames, slices = (np.max(places, axis=0) + 1).tolist()
        yield Stack(dict(zip(places, series, strict=True)), (repetitions, encodes, frames, slices))


def _counters(image: Image) -> list[int]:
    repetition, number, echo, frame, z = (
        int(image.head[name]) for name in ("repetition", "set", "contrast", "phase", "slice")
    )
    return [repetition, number << 16 | echo, frame, z]


def _order(image: Image) -> tuple[float, ...]:
    return *image.head["slice_dir"].round(2).tolist(), image.height
