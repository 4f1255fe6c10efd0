"""Series and image numbers from which DICOM readers can stack volumes: by time first, and then by position."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gadgets.intake.protocol.space import Pose
from gadgets.mrd.roles import SERIES_PER_STACK

FARTHEST_MM = 500  # between two slices of a scan
SAME_PLACE = 0.02  # of a slice's thickness


class Slab(NamedTuple):
    """A slice or a volume."""

    counter: int
    normal: tuple[float, ...]
    height: float  # of its middle, along the normal

    @classmethod
    def of(cls, head: np.void, pose: Pose) -> "Slab":
        return cls(int(head["idx"]["slice"]), tuple(pose.axes[1].round(3).tolist()), pose.height)


@dataclass
class _Stack:
    """Slabs that share their series."""

    slabs: list[Slab]
    ranks: dict[int, int] = field(default_factory=dict)  # by slice counter
    size: int = 0


class Numbering:
    """If every slab is known beforehand, a time's images are numbered without gaps.

    Online, a slice may have to leave before the later ones have shown where they lie. Each half thickness along the
    normal then has a number of its own, so the order is right and only some numbers are used.
    """

    def __init__(self, known: Sequence[Slab], depth: int, thickness_mm: float) -> None:
        """`known` has every slab, or none. Each gives `depth` images at a time, and is `thickness_mm` thick."""
        self.depth, self.thickness_mm, self.complete = depth, thickness_mm, bool(known)
        self._stacks: list[_Stack] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._used: set[tuple[int, int]] = set()
        for slab in sorted(known, key=lambda slab: (slab.normal, slab.height)):
            self._stack_of(slab)

    def place(self, slab: Slab, role_series: int, time: int, z: int) -> tuple[int, int]:
        """The series and the number of a slab's image z. An image that replaces another gets the same."""
        number = self._stack_of(slab)
        stack, series = self._stacks[number], role_series + SERIES_PER_STACK * number
        key = series, slab.counter, time, z
        if key not in self._numbers:
            wanted = (time * stack.size + stack.ranks[slab.counter]) * self.depth + z + 1
            while (series, wanted) in self._used:  # a slab that nothing announced
                wanted += 1
            self._used.add((series, wanted))
            self._numbers[key] = wanted
        return series, self._numbers[key]

    def _stack_of(self, slab: Slab) -> int:
        for number, stack in enumerate(self._stacks):
            if slab.counter in stack.ranks:
                return number
        number = next((i for i, stack in enumerate(self._stacks) if self._continues(stack, slab)), len(self._stacks))
        if number == len(self._stacks):
            self._stacks.append(_Stack([]))
        stack = self._stacks[number]
        stack.slabs.append(slab)
        if self.complete:
            stack.ranks[slab.counter], stack.size = len(stack.ranks), len(stack.slabs)
        else:
            step = self.thickness_mm / (2 if self.depth == 1 else 1)
            reach = int(FARTHEST_MM / step) + 1
            rank = round((slab.height - stack.slabs[0].height) / step)
            stack.ranks[slab.counter], stack.size = min(max(rank, -reach), reach) + reach, 2 * reach + 1
        return number

    def _continues(self, stack: _Stack, slab: Slab) -> bool:
        """Slices stack at any spacing. Volumes must abut, or their images would not be evenly spaced."""
        if self.depth == 1:
            return True
        gaps = np.array([abs(slab.height - other.height) for other in stack.slabs]) / self.thickness_mm
        return slab.normal == stack.slabs[0].normal and bool(abs(gaps.min() - 1) * self.depth < SAME_PLACE)
