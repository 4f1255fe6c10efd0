"""The 2D images of a series, joined again into arrays."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from gadgets.applications import role_of
from gadgets.mrd.images import Image
from gadgets.mrd.provenance import Provenance, fullest
from gadgets.mrd.roles import SERIES_PER_STACK, Role
from gadgets.mrd.upright import turn_of, upright
from recon.findings import warn

SAME_PLACE_MM = 0.05  # positions are stored in single precision, and rounded by converters
# Of a volume: what a cubic needs, and the slices' spacing over their thickness.
FEWEST_SLICES = 4
WIDEST_GAP = 1.25
DIRECTIONS = {"velocity_read": "read_dir", "velocity_phase": "phase_dir", "velocity_slice": "slice_dir"}
Place = tuple[int, int, int, int]


@dataclass(frozen=True)
class Series:
    """One series. Its axes are (repetition, echo or set, frame, slice), and slices rise along their normal."""

    images: dict[Place, Image]  # an aborted scan has gaps
    shape: Place

    @property
    def first(self) -> Image:
        return self.images[min(self.images)]

    @property
    def number(self) -> int:
        return int(self.first.head["image_series_index"])

    @property
    def slab(self) -> int:
        """Equal for series that show the same slices."""
        return self.number // SERIES_PER_STACK

    @property
    def name(self) -> str:
        """Safe in a file name, even if another program made the images."""
        if not re.fullmatch(r"\w{1,40}", self.first.role, re.ASCII):
            return f"series_{self.number}"
        return self.first.role + (f"_slab{self.slab + 1}" if self.slab else "")

    @property
    def role(self) -> Role:
        unit = self.first.text("PhaseCycleUnits").removesuffix("a.u.")
        return role_of(self.first.application, self.first.role) or Role(self.number, self.name, unit)

    @property
    def provenance(self) -> Provenance | None:
        return fullest(image.provenance for image in self.images.values())

    @property
    def pixel_mm(self) -> tuple[float, float]:
        """Along the columns and the rows."""
        width, height, _ = self.first.head["field_of_view"].tolist()
        rows, columns = self.first.pixels.shape
        return width / columns or 1.0, height / rows or 1.0

    def upright(self) -> "Series":
        """As a reader is to see it. Its heads' directions are then the screen's, and no longer the velocities'."""
        moves = turn_of(self.first)
        return Series({place: upright(image, moves) for place, image in self.images.items()}, self.shape)

    def along(self, axis: int) -> list[Image]:
        """An image for each step along an axis."""
        found = {place[axis]: image for place, image in sorted(self.images.items(), reverse=True)}
        return [found[step] for step in range(self.shape[axis])]

    @property
    def trigger_ms(self) -> list[float]:
        """Of a real-time run, the times since it began."""
        name = "PhaseCycleRunTime" if self.is_real_time else "PhaseCycleTriggerTime"
        return [image.number(name) for image in self.along(2)]

    @property
    def is_real_time(self) -> bool:
        return _is_real_time_flow(self.first)

    @property
    def frame_ms(self) -> float:
        return float(np.ptp(self.trigger_ms)) / max(self.shape[2] - 1, 1)

    def even_runs(self) -> list[list[int]]:
        """Runs of slices that one affine describes."""
        slices = self.along(3)
        runs = [[0]]
        places = np.array([image.head["position"] for image in slices], float)
        for z in range(1, len(slices)):
            run = runs[-1]
            step = places[z] - places[z - 1]
            axes = _axes(slices[run[0]])
            usual = places[run[1]] - places[run[0]] if len(run) > 1 else (step @ axes[2]) * axes[2]
            parallel = abs(_axes(slices[z]) - axes).max() < 1e-3
            if parallel and abs(step - usual).max() < SAME_PLACE_MM < np.linalg.norm(step):
                run.append(z)
            else:
                runs.append([z])
        return runs

    def affine(self, run: list[int]) -> np.ndarray:
        """From column, row and slice of an even run to patient coordinates (LPS, mm)."""
        first = self.along(3)[run[0]]
        last = self.along(3)[run[-1]]
        rows, columns = self.first.pixels.shape
        gap = (last.height - first.height) / (len(run) - 1) if len(run) > 1 else float(first.head["field_of_view"][2])
        affine = np.eye(4)
        affine[:3, :3] = (_axes(first) if _axes(first).any() else np.eye(3)).T * [*self.pixel_mm, gap or 1]
        affine[:3, 3] = first.head["position"] - affine[:3, :2] @ [columns // 2, rows // 2]
        return affine

    @property
    def volume_affine(self) -> np.ndarray | None:
        """That of all slices, if they are even, many and close enough to interpolate between."""
        run, *others = self.even_runs()
        affine = self.affine(run)
        thickness = float(self.first.head["field_of_view"][2])
        is_dense = len(run) >= FEWEST_SLICES and np.linalg.norm(affine[:3, 2]) <= WIDEST_GAP * thickness
        return affine if is_dense and not others else None

    def values(self, slices: Iterable[int], repetitions: Iterable[int] | None = None) -> np.ndarray:
        """(repetition, echo or set, frame, slice, y, x) in physical units; NaN where an image is missing."""
        steps = [list(repetitions or range(self.shape[0])), range(self.shape[1]), range(self.shape[2]), list(slices)]
        values = np.full((*map(len, steps), *self.first.pixels.shape), np.nan, "<f4")
        for r, e, t, z in np.ndindex(values.shape[:4]):
            if image := self.images.get((steps[0][r], e, t, steps[3][z])):
                pixels = abs(image.pixels) if image.pixels.dtype.kind == "c" else image.values()
                values[r, e, t, z] = pixels * image.number("PhaseCycleIntensityScale", 1)
        return values


def series_of(images: Iterable[Image]) -> Iterator[Series]:
    """From images that come series by series, as a file gives them."""
    for number, members in groupby(images, lambda image: int(image.head["image_series_index"])):
        own = list(members)
        if own[0].pixels.ndim != 2 or own[0].pixels.dtype.names:
            warn("series_left_out", f"Series {number} holds no plain 2D images, and is left out")
            continue
        counters = np.array([_counters(image) for image in own])
        steps = [np.unique(column, return_inverse=True)[1] for column in counters.T]
        heights = {
            int(slice_step): (*image.head["slice_dir"].round(2).tolist(), image.height)
            for slice_step, image in zip(steps[3], own, strict=True)
        }
        ranks = {step: rank for rank, step in enumerate(sorted(heights, key=heights.__getitem__))}
        places = [(r, e, t, ranks[z]) for r, e, t, z in np.transpose(steps).tolist()]
        repetitions, encodes, frames, slices = (np.max(places, axis=0) + 1).tolist()
        yield Series(dict(zip(places, own, strict=True)), (repetitions, encodes, frames, slices))


def _counters(image: Image) -> list[int]:
    repetition, number, echo, frame, z = (
        int(image.head[name]) for name in ("repetition", "set", "contrast", "phase", "slice")
    )
    if _is_real_time_flow(image):
        repetition, frame = frame, repetition
    return [repetition, number << 16 | echo, frame, z]


def _is_real_time_flow(image: Image) -> bool:
    """Its repetitions count as frames, which make a curve."""
    return "PhaseCycleRunTime" in image.meta and image.application == "flow"


def _axes(image: Image) -> np.ndarray:
    return np.array([image.head[name] for name in ("read_dir", "phase_dir", "slice_dir")], float)
