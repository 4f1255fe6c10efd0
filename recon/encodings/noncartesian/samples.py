"""Samples along spokes, spirals or any other paths. They stay on the host, and go to a GPU image by image."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import numpy as np

from recon.backends.threads import parallel_map
from recon.encodings.noncartesian.pattern import Pattern
from recon.encodings.samples import NEARLY_FULL, Box, Samples
from recon.errors import InputError

if TYPE_CHECKING:
    from typing_extensions import Self

OVERRUN = 1.04  # of the matrix's edge, which a measured trajectory may pass by a sample or two
BALL_SHARE = {2: math.pi / 4, 3: math.pi / 6}  # of the matrix: all that spokes and spirals can fill
Part = tuple[int, int, int]  # encode, frame, partition


class Group(NamedTuple):
    """The readouts of one partition of one image."""

    rows: np.ndarray
    pattern: Pattern


class Stack(NamedTuple):
    rows: np.ndarray  # (shot, partition)
    partitions: np.ndarray  # consecutive; partial Fourier leaves some out

    @classmethod
    def of(cls, readouts: "NonCartesianSamples") -> "Stack | None":
        """A slice is a stack of one."""
        partitions = np.unique(readouts.lines[:, 2])
        if (
            len(readouts.path_axes) == 3
            or len(readouts.lines) % len(partitions)
            or np.ptp(partitions) >= len(partitions)
        ):
            return None
        rows = np.lexsort(readouts.lines.T[[3, 1, 0, 2]]).reshape(len(partitions), -1).T
        steps = np.outer(partitions - partitions[0], [0, 0, 1, 0])
        return cls(rows, partitions) if (readouts.lines[rows] == readouts.lines[rows[:, :1]] + steps).all() else None


@dataclass(frozen=True)
class NonCartesianSamples(Samples):
    """Paths of two dimensions lie in (x, y), and z is then Cartesian. Paths of three lie in (x, z, y).

    A path may be repeated, and `valid` is (path, sample).
    """

    paths: np.ndarray  # (path, sample, 2 or 3) in cycles per voxel

    is_cartesian: ClassVar[bool] = False
    suspects: ClassVar[str] = "a wrong trajectory, off-resonance, motion or spikes"

    @property
    def path_axes(self) -> list[int]:
        return [0, 1, 2] if self.paths.shape[2] == 3 else [0, 2]

    @property
    def path_grid(self) -> tuple[int, ...]:
        return tuple(self.grid[axis] for axis in self.path_axes)

    @property
    def partitions(self) -> int:
        return 1 if self.paths.shape[2] == 3 else self.grid[1]

    @classmethod
    def from_points(cls, data: np.ndarray, points: np.ndarray, valid: np.ndarray, grid: tuple[int, ...]) -> "Self":
        """From (encode, frame, coil, shot, sample) data at (encode, frame, shot, sample, axis) points.

        Points and grid are ordered as the paths, and points count cycles per field of view. Readouts that each keep to
        a whole kz make a stack.
        """
        encodes, frames, coils, count, samples = data.shape
        data = np.where(valid[:, :, None], data, 0).swapaxes(2, 3).reshape(-1, coils, samples).astype("c8")
        valid = valid.reshape(-1, samples)
        points = np.where(valid[..., None], points.reshape(-1, samples, len(grid)), 0)
        if not valid.any() or not np.isfinite(data).all():
            raise InputError("K-space holds no samples, or NaN or infinite ones; check the mask and the data.")
        if not np.isfinite(points).all() or (abs(points) > OVERRUN * np.array(grid) / 2).any():
            raise InputError("coord holds NaN or leaves the matrix; give it from -N / 2 to N / 2, or a larger shape.")
        paths = points / grid
        partition = np.zeros(len(points), int)
        if len(grid) == 3:
            level = np.rint(points[np.arange(len(points)), valid.argmax(axis=1), 1])
            if (abs(points[..., 1] - level[:, None]) * valid).max() < 0.01:
                paths = paths[..., ::2]
                partition = (level.astype(int) + grid[1] // 2) % grid[1]
        first, path = distinct_rows(paths, valid)
        lines = np.column_stack([*np.divmod(np.arange(len(data)) // count, frames), partition, path])
        kept = valid.any(axis=1)
        shape = (encodes, frames, grid[0], grid[1] if len(grid) == 3 else 1, grid[-1])
        return cls(data[kept], lines[kept], valid[first], shape, paths[first].astype("f4"))

    @classmethod
    def from_frames(cls, parts: Sequence["NonCartesianSamples"]) -> "Self":
        encodes, frames = parts[0].shape[:2]
        earlier_paths = np.cumsum([0, *(len(part.paths) for part in parts)])
        lines = np.concatenate([part.lines + [0, i * frames, 0, earlier_paths[i]] for i, part in enumerate(parts)])
        paths = np.concatenate([part.paths for part in parts])
        valid = np.concatenate([part.valid for part in parts])
        first, path = distinct_rows(paths, valid)
        lines[:, 3] = path[lines[:, 3]]
        shape = encodes, frames * len(parts), *parts[0].grid
        return cls(np.concatenate([part.data for part in parts]), lines, valid[first], shape, paths[first])

    def as_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """(frame, encode, coil, shot, sample) k-space, and its `coord`. Images with fewer shots end in zeros."""
        encodes, frames, _, nz, _ = self.shape
        e, t, partition, path = self.lines.T
        image = t * encodes + e
        shot = np.zeros(len(e), int)
        for number in np.unique(image):
            shot[image == number] = np.arange(np.count_nonzero(image == number))
        points = np.zeros((*self.valid[path].shape, 3), "f4")
        points[..., 1] = partition[:, None] - self.partitions // 2
        points[..., self.path_axes] = self.paths[path] * np.array(self.path_grid, "f4")
        kspace = np.zeros((frames, encodes, self.coils, shot.max() + 1, self.data.shape[2]), "c8")
        coord = np.zeros((frames, encodes, *kspace.shape[3:], 3), "f4")
        kspace[t, e, :, shot] = np.where(self.valid[path, None], self.data, 0)
        coord[t, e, shot] = np.where(self.valid[path, :, None], points, 0)
        return kspace, coord[..., [1, 2, 0] if nz > 1 else [2, 0]]

    def offsets(self) -> np.ndarray:
        return self.lines[:, 2:3] - self.partitions // 2

    @cached_property
    def ticks(self) -> np.ndarray:
        """(path, sample): counted from the one nearest the centre of k-space, which is measured at the echo time."""
        middles = np.where(self.valid, (self.paths**2).sum(axis=2), np.inf).argmin(axis=1)
        return np.asarray(np.arange(self.valid.shape[1]) - middles[:, None], "i4")

    def sample_span(self) -> tuple[int, int]:
        return int(self.ticks[self.valid].min()), int(self.ticks[self.valid].max())

    def describe(self) -> str:
        each = len(self.lines) / len(np.unique(self.lines[:, :3], axis=0))
        unit = "partition of a stack" if self.partitions > 1 else "volume" if self.grid[1] > 1 else "image"
        return f"{each:.0f} shots of {self.valid.sum(axis=1).max()} samples for each {unit}"

    def flaw_with_one_coil(self) -> str:
        lacks = self.sampled_share < NEARLY_FULL * BALL_SHARE[len(self.path_axes)]
        return "one coil cannot make up for missing shots, so the whole image may show streaks" if lacks else ""

    @cached_property
    def stack(self) -> Stack | None:
        return Stack.of(self)

    @property
    def slab_axis(self) -> int | None:
        return 1 if self.stack and self.partitions > 1 else None

    @property
    def has_separate_planes(self) -> bool:
        return self.stack is not None and len(self.stack.partitions) == self.partitions

    def valid_of(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self.valid[self.lines[rows, 3]])

    def squared_distances(self, rows: np.ndarray | None = None) -> np.ndarray:
        """From the centre of k-space: of each shot's partition, or of each sample of some rows."""
        across = ((self.lines[:, 2] - self.partitions // 2) / self.partitions) ** 2
        return across if rows is None else across[rows, None] + (self.paths[self.lines[rows, 3]] ** 2).sum(axis=2)

    def crop(self, box: Box, encodes: int | None = None) -> "Self":
        """The samples inside a central box, on a grid of that size; perhaps of the first few `encodes` alone."""
        nx, nz, ny = sizes = [span.stop - span.start for span in box]
        paths = self.paths * np.array([self.grid[axis] / sizes[axis] for axis in self.path_axes], "f4")
        inside = self.valid & (abs(paths) <= 0.5).all(axis=2)
        lines = self.lines - [0, 0, box[1].start * (self.partitions > 1), 0]
        is_wanted = (lines[:, 0] < (encodes or self.shape[0])) & (lines[:, 2] >= 0) & (lines[:, 2] < nz)
        rows = np.flatnonzero(is_wanted & inside.any(axis=1)[lines[:, 3]])
        if not len(rows):
            raise InputError("No shot comes near the centre of k-space; check the trajectory and its units.")
        columns = np.flatnonzero(inside.any(axis=0))
        kept = slice(columns[0], columns[-1] + 1)
        return type(self)(
            self.data[rows, :, kept], lines[rows], inside[:, kept], (*self.shape[:2], nx, nz, ny), paths[:, kept]
        )

    def pooled(self) -> "Self":
        """All frames as one."""
        return replace(self, lines=self.lines * [1, 0, 1, 1], shape=(self.shape[0], 1, *self.grid))

    @cached_property
    def groups(self) -> dict[Part, Group]:
        """Those with the same paths share a pattern, as the partitions of most stacks do."""
        members: dict[Part, list[int]] = defaultdict(list)
        for row in np.argsort(self.lines[:, 3], kind="stable").tolist():
            encode, frame, partition, _ = self.lines[row].tolist()
            members[encode, frame, partition].append(row)
        paths = {part: tuple(self.lines[rows, 3].tolist()) for part, rows in members.items()}
        distinct = list(dict.fromkeys(paths.values()))

        def pattern(chosen: tuple[int, ...]) -> Pattern:
            return Pattern(self.paths[list(chosen)][self.valid[list(chosen)]], self.path_grid)

        patterns = dict(zip(distinct, parallel_map(pattern, distinct), strict=True))
        return {part: Group(np.array(members[part]), patterns[paths[part]]) for part in sorted(members)}

    def groups_of(self, encode: int, frame: int) -> dict[int, Group]:
        """Those of one image, by partition."""
        return {z: self.groups[part] for z in range(self.partitions) if (part := (encode, frame, z)) in self.groups}

    def weighted(self, shares: np.ndarray) -> "Self":
        """Each sample counts by the share of its tick."""
        changed = replace(self)
        patterns = {
            key: pattern.weighted(shares[self.ticks[self.lines[rows, 3]][self.valid_of(rows)]])
            for key, (rows, pattern) in {id(group.pattern): group for group in self.groups.values()}.items()
        }
        groups = {part: Group(rows, patterns[id(pattern)]) for part, (rows, pattern) in self.groups.items()}
        vars(changed).update(groups=groups, noise_gain=self.noise_gain)
        return changed

    def samples(self, group: Group) -> np.ndarray:
        """(coil, point), in the order of the group's pattern."""
        return np.asarray(self.data[group.rows].swapaxes(0, 1)[:, self.valid_of(group.rows)])

    @property
    def sampled_share(self) -> float:
        total = sum(float(group.pattern.weights.sum()) for group in self.groups.values())
        return total / math.prod(self.shape)

    @property
    def acceleration(self) -> float:
        steps = np.linalg.norm(np.diff(self.paths, axis=1) * np.array(self.path_grid, "f4"), axis=2)
        cells = (steps * (self.valid[:, 1:] & self.valid[:, :-1])).sum(axis=1)[self.lines[:, 3]].sum()
        return BALL_SHARE[len(self.path_axes)] * math.prod(self.shape) / max(float(cells), 1)

    @cached_property
    def noise_gain(self) -> float:
        """The noise of a k-space cell over that of a sample. Samples that crowd a cell average their noise."""
        weights = [group.pattern.weights for group in self.groups.values()]
        return math.sqrt(sum(float(one @ one) for one in weights) / sum(float(one.sum()) for one in weights))


Readouts = TypeVar("Readouts", bound=NonCartesianSamples)  # for functions that return the kind that they are given


def distinct_rows(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each kind of row, where a row is one of every array, and the kind of each row."""
    kinds: dict[bytes, int] = {}
    kind = [kinds.setdefault(b"".join(part.tobytes() for part in row), len(kinds)) for row in zip(*arrays, strict=True)]
    return np.unique(kind, return_index=True)[1], np.array(kind)
