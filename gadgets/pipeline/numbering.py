"""Series and image numbers from which DICOM readers can stack volumes: by time first, and then by position."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gadgets.intake.protocol.space import Pose
from gadgets.mrd.roles import SERIES_PER_STACK

FARTHEST_MM = 500  # between two slices of a scan
SAME_PLACE = 0.02  # of a slice's thickness


class Position(NamedTuple):
    """Where a slice or a volume lies."""

    counter: int
    normal: tuple[float, ...]
    height: float  # of its middle, along the normal

    @classmethod
    def of(cls, head: np.void, pose: Pose) -> "Position":
        return cls(int(head["idx"]["slice"]), tuple(pose.axes[1].round(3).tolist()), pose.height)


@dataclass
class _SeriesGroup:
    """Slices or volumes that share their series."""

    positions: list[Position]
    ranks: dict[int, int] = field(default_factory=dict)  # by slice counter
    size: int = 0


class Numbering:
    """If every slab is known beforehand, a time's images are numbered without gaps.

    Online, a slice may have to leave before the later ones have shown where they lie. Each half thickness along the
    normal then has a number of its own, so the order is right and only some numbers are used.
    """

    def __init__(self, known: Sequence[Position], depth: int, thickness_mm: float) -> None:
        """`known` has every slab, or none. Each gives `depth` images at a time, and is `thickness_mm` thick."""
        self.depth = depth
        self.thickness_mm = thickness_mm
        self.complete = bool(known)
        self._groups: list[_SeriesGroup] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self._used: set[tuple[int, int]] = set()
        for position in sorted(known, key=lambda position: (position.normal, position.height)):
            self._group_of(position)

    def place(self, position: Position, role_series: int, time: int, z: int) -> tuple[int, int]:
        """The series and the number of a slab's image z. An image that replaces another gets the same."""
        number = self._group_of(position)
        group = self._groups[number]
        series = role_series + SERIES_PER_STACK * number
        key = series, position.counter, time, z
        if key not in self._numbers:
            wanted = (time * group.size + group.ranks[position.counter]) * self.depth + z + 1
            while (series, wanted) in self._used:  # a slab that nothing announced
                wanted += 1
            self._used.add((series, wanted))
            self._numbers[key] = wanted
        return series, self._numbers[key]

    def _group_of(self, position: Position) -> int:
        for number, group in enumerate(self._groups):
            if position.counter in group.ranks:
                return number
        number = next(
            (i for i, group in enumerate(self._groups) if self._continues(group, position)), len(self._groups)
        )
        if number == len(self._groups):
            self._groups.append(_SeriesGroup([]))
        group = self._groups[number]
        group.positions.append(position)
        if self.complete:
            group.ranks[position.counter] = len(group.ranks)
            group.size = len(group.positions)
        else:
            step = self.thickness_mm / (2 if self.depth == 1 else 1)
            reach = int(FARTHEST_MM / step) + 1
            rank = round((position.height - group.positions[0].height) / step)
            group.ranks[position.counter] = min(max(rank, -reach), reach) + reach
            group.size = 2 * reach + 1
        return number

    def _continues(self, group: _SeriesGroup, position: Position) -> bool:
        """Slices stack at any spacing. Volumes must abut, or their images would not be evenly spaced."""
        if self.depth == 1:
            return True
        gaps = np.array([abs(position.height - other.height) for other in group.positions]) / self.thickness_mm
        return position.normal == group.positions[0].normal and bool(abs(gaps.min() - 1) * self.depth < SAME_PLACE)
