"""Find the gradient delays of a radial scan from its own samples.

A late gradient moves a spoke of direction n by S n, with S symmetric (Peters et al., Magn Reson Med 2003;50:1). Near
the centre of k-space the spokes crowd, so only at their true places does one small image explain them all. Unlike
methods that look for opposed or crossing spokes, this takes any angles, in two dimensions or three.
"""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np

from recon.backends.threads import parallel_map
from recon.errors import doubt, warn

if TYPE_CHECKING:
    from recon.encodings.shots import Shots

REACH = 2.5  # cells of k-space from its centre, within which samples are compared
FEWEST_SPOKES = 5  # for each unknown of S; with fewer, the image could explain any delay
MOST_SPOKES = 25  # likewise; more add little
STRAIGHT = 0.1  # cells that a spoke may stray from its line
FAR_OFF = 0.75  # cells; from nearer, steps find their way alone
MOST_STEPS = 12  # of half a cell at most, so they reach beyond LARGEST
SETTLED = 2e-3  # cells
LEAST_GAIN = 0.8  # of the misfit that a delay must get below; noise and motion alone gain less
LARGEST = 4.0  # cells; a larger shift is no delay


def correct_delays(shots: "Shots") -> "Shots":
    """Move the spokes of each echo or set. Other paths, and spokes that start at the centre, stay as they are."""
    cells = np.array(shots.path_grid, "f4")
    directions = spoke_directions(shots)
    if directions is None:
        return shots
    pairs, path = np.unique(shots.lines[:, [0, 3]], axis=0, return_inverse=True)  # each encode needs its own paths
    paths = shots.paths[pairs[:, 1]]

    def correct(encode: int) -> float:
        rows, own = _central_spokes(shots, encode), pairs[:, 0] == encode
        delays = _estimate(shots, rows, directions[shots.lines[rows, 3]])
        paths[own] += (directions[pairs[own, 1]] @ delays / cells)[:, None].astype("f4")
        return float(abs(np.linalg.eigvalsh(delays)).max())

    found = parallel_map(correct, range(shots.shape[0]))
    if not any(found):
        return shots
    warn(f"Gradient delays moved the spokes by up to {max(found):.1f} cells of k-space; this is corrected.")
    lines = np.column_stack([shots.lines[:, :3], path.ravel()])
    return replace(shots, lines=lines, paths=paths, valid=shots.valid[pairs[:, 1]])


def spoke_directions(shots: "Shots") -> np.ndarray | None:
    """The way each path runs, if all are straight lines through the centre."""
    paths, valid, rows = shots.paths * np.array(shots.path_grid, "f4"), shots.valid, np.arange(len(shots.paths))
    first, last = paths[rows, valid.argmax(axis=1)], paths[rows, -1 - valid[:, ::-1].argmax(axis=1)]
    directions = (last - first) / (np.linalg.norm(last - first, axis=1, keepdims=True) + 1e-9)
    offsets = paths - first[:, None]
    stray = offsets - (offsets * directions[:, None]).sum(axis=2, keepdims=True) * directions[:, None]
    before, after = ((end * directions).sum(axis=1) for end in (-first, last))
    miss = np.linalg.norm(first + before[:, None] * directions, axis=1)
    through = (np.minimum(before, after) > REACH) & (miss < REACH)
    return directions if through.all() and abs(stray[valid]).max() < STRAIGHT else None


def _central_spokes(shots: "Shots", encode: int) -> np.ndarray:
    """Some rows from the partition with most signal."""
    rows, dimensions = np.flatnonzero(shots.lines[:, 0] == encode), shots.paths.shape[2]
    if not len(rows):
        return rows
    middle = (shots.paths[shots.lines[rows, 3]] ** 2).sum(axis=2).argmin(axis=1)
    strength = abs(shots.data[rows, :, middle]).sum(axis=1)
    partition = shots.lines[rows, 2]
    rows = rows[partition == (np.bincount(partition, strength) / np.maximum(np.bincount(partition), 1)).argmax()]
    most = MOST_SPOKES * dimensions * (dimensions + 1) // 2
    return np.random.default_rng(0).permutation(rows)[:most]  # even steps could fall in with the order of the angles


def _estimate(shots: "Shots", rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """S in cells, by Gauss-Newton steps; zero unless it clearly explains the samples better."""
    dimensions = directions.shape[1]
    terms = np.zeros((dimensions * (dimensions + 1) // 2, dimensions, dimensions))
    for term, (i, j) in zip(terms, combinations_with_replacement(range(dimensions), 2), strict=True):
        term[i, j] = term[j, i] = 1
    none = np.zeros((dimensions, dimensions))
    if len(rows) < FEWEST_SPOKES * len(terms):
        warn("There are too few spokes to find gradient delays, so the trajectory is taken as it is.")
        return none
    centre = _Centre(shots, rows, directions, terms)
    plain = centre.step(none)[0]
    starts = [none, *centre.guesses()]
    misfit, delays = centre.descend(min(starts, key=lambda start: centre.step(start)[0]) if starts[1:] else none)
    if misfit > LEAST_GAIN * plain or abs(delays).max() < 10 * SETTLED:
        return none
    if abs(delays).max() > LARGEST:
        doubt("the spokes miss the centre of k-space by more than a gradient delay explains (check the trajectory)")
    return delays


class _Centre:
    """The middle of some spokes, and how well one small image explains it."""

    def __init__(self, shots: "Shots", rows: np.ndarray, directions: np.ndarray, terms: np.ndarray) -> None:
        points = shots.paths[shots.lines[rows, 3]] * np.array(shots.path_grid)
        near = shots.valid_of(rows) & (np.linalg.norm(points, axis=2) < REACH + LARGEST)
        samples = shots.data[rows].swapaxes(1, 2)[near].astype("c16")
        strongest = np.linalg.eigh(samples.conj().T @ samples)[1][:, -8:]
        # Real and imaginary parts are fitted alike, by cosines and sines.
        self.samples, self.points, self.terms = (samples @ strongest).view("f8"), points[near], terms
        self.directions = np.broadcast_to(directions[:, None], points.shape)[near]
        # Voxels fine enough for that reach, and somewhat beyond the field of view, where arms may lie.
        places, axes = np.linspace(-0.6, 0.6, 8), points.shape[2]
        voxels = np.stack(np.meshgrid(*[places] * axes), axis=-1).reshape(-1, axes)
        self.voxels = voxels[(voxels[:, 0] > 0) & (np.linalg.norm(voxels, axis=1) < 0.87)]

    def guesses(self) -> list[np.ndarray]:
        """Equal delays on all axes, if the echo's top is far off. A mere hint: the object's phase moves it."""
        power = (abs(self.samples) ** 2).sum(axis=1) ** 2
        top = float(power @ (self.points * self.directions).sum(axis=1) / (power.sum() + 1e-300))
        return [(offset - top) * np.eye(self.points.shape[1]) for offset in (-1, -0.5, 0, 0.5, 1) if abs(top) > FAR_OFF]

    def descend(self, delays: np.ndarray) -> tuple[float, np.ndarray]:
        for _ in range(MOST_STEPS):
            misfit, change = self.step(delays)
            delays = delays + change * min(1, 0.5 / (abs(change).max() + 1e-9))
            if abs(change).max() < SETTLED:
                break
        return misfit, delays

    def step(self, delays: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of the samples that stays unexplained, and the change of S that should lessen it."""
        from scipy.linalg import cho_factor, cho_solve  # slow to import, and only spokes need it

        points = self.points + self.directions @ delays
        near = np.linalg.norm(points, axis=1) < REACH
        samples, moves = self.samples[near], self.directions[near] @ self.terms
        angles = 2 * np.pi * points[near] @ self.voxels.T
        cosines, sines = np.cos(angles), np.sin(angles)
        waves, turned = np.hstack([cosines, sines]), np.hstack([-sines, cosines])
        factors = cho_factor(waves.T @ waves + 1e-6 * max(len(waves), 1) * np.eye(waves.shape[1]), check_finite=False)

        def image_of(values: np.ndarray) -> np.ndarray:
            return np.asarray(cho_solve(factors, waves.T @ values, check_finite=False))

        image = image_of(samples)
        residual = (samples - waves @ image).ravel()
        gradients = np.stack([turned @ (2 * np.pi * np.tile(place, 2)[:, None] * image) for place in self.voxels.T])
        # What a change of the image could also do says nothing about the delays.
        slopes = np.einsum("tpa,apc->tpc", moves, gradients)
        slopes = np.stack([(slope - waves @ image_of(slope)).ravel() for slope in slopes])
        change = np.linalg.lstsq(slopes @ slopes.T, slopes @ residual, rcond=1e-6)[0]
        return float(residual @ residual / ((samples**2).sum() + 1e-300)), np.tensordot(change, self.terms, 1)
