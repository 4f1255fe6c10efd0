"""Find the gradient delays of a radial scan from its own samples.

A late gradient moves a spoke of direction n by S n, with S symmetric (Peters et al., Magn Reson Med 2003;50:1). Near
the centre of k-space the spokes crowd, so only at their true places does one small image explain them all. Unlike
methods that look for opposed or crossing spokes, this takes any angles, in two dimensions or three.
"""

from copy import copy
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from recon.backends.threads import parallel_map
from recon.encodings.noncartesian.samples import NonCartesianSamples, Readouts
from recon.encodings.noncartesian.small_image import SmallImage, strongest_coils, voxels_for
from recon.findings import warn
from recon.withholding import NUMBERS, withhold

REACH = 2.5  # cells of k-space from its centre, within which samples are compared
CHECKED_REACH = 4.0  # a wrong delay that happens to suit those samples does not suit these
CLEARLY_WORSE = 1e-3  # of their energy; few spokes fit either way, and then differ by less
TRIAL_STEP = 0.25  # cells. Without oversampling, the misfit has a false minimum every half cell
FEWEST_SPOKES = 5  # for each unknown of S; with fewer, the image could explain any delay
MOST_SPOKES = 25  # likewise; more add little
STRAIGHT = 0.1  # cells that a spoke may stray from its line
MOST_STEPS = 12  # of half a cell at most, so they reach beyond LARGEST
SETTLED = 2e-3  # cells
LEAST_GAIN = 0.8  # of the misfit that a delay must get below; noise and motion alone gain less
LARGEST = 4.0  # cells; a larger shift is no delay


def correct_delays(readouts: Readouts) -> Readouts:
    """Move the spokes of each echo or set. Other paths, and spokes that start at the centre, stay as they are."""
    cells = np.array(readouts.path_grid, "f4")
    directions = spoke_directions(readouts)
    if directions is None:
        return readouts
    pairs, path = np.unique(readouts.lines[:, [0, 3]], axis=0, return_inverse=True)  # each encode needs its own paths
    paths = readouts.paths[pairs[:, 1]]

    def correct(encode: int) -> float:
        rows = _central_spokes(readouts, encode)
        own = pairs[:, 0] == encode
        delays = _estimate(readouts, rows, directions[readouts.lines[rows, 3]])
        paths[own] += (directions[pairs[own, 1]] @ delays / cells)[:, None].astype("f4")
        return float(abs(np.linalg.eigvalsh(delays)).max())

    found = parallel_map(correct, range(readouts.shape[0]))
    if not any(found):
        return readouts
    warn(
        "gradient_delays_corrected",
        f"Gradient delays moved the spokes by up to {max(found):.1f} cells of k-space; this is corrected",
    )
    lines = np.column_stack([readouts.lines[:, :3], path.ravel()])
    return replace(readouts, lines=lines, paths=paths, valid=readouts.valid[pairs[:, 1]])


def spoke_directions(readouts: NonCartesianSamples) -> np.ndarray | None:
    """The way each path runs, if all are straight lines through the centre."""
    paths = readouts.paths * np.array(readouts.path_grid, "f4")
    valid = readouts.valid
    rows = np.arange(len(paths))
    first = paths[rows, valid.argmax(axis=1)]
    last = paths[rows, -1 - valid[:, ::-1].argmax(axis=1)]
    directions = (last - first) / (np.linalg.norm(last - first, axis=1, keepdims=True) + 1e-9)
    offsets = paths - first[:, None]
    stray = offsets - (offsets * directions[:, None]).sum(axis=2, keepdims=True) * directions[:, None]
    before, after = ((end * directions).sum(axis=1) for end in (-first, last))
    miss = np.linalg.norm(first + before[:, None] * directions, axis=1)
    through = (np.minimum(before, after) > REACH) & (miss < REACH)
    return directions if through.all() and abs(stray[valid]).max() < STRAIGHT else None


def _central_spokes(readouts: NonCartesianSamples, encode: int) -> np.ndarray:
    """Some rows from the partition with most signal."""
    rows = np.flatnonzero(readouts.lines[:, 0] == encode)
    dimensions = readouts.paths.shape[2]
    if not len(rows):
        return rows
    middle = (readouts.paths[readouts.lines[rows, 3]] ** 2).sum(axis=2).argmin(axis=1)
    strength = abs(readouts.data[rows, :, middle]).sum(axis=1)
    partition = readouts.lines[rows, 2]
    rows = rows[partition == (np.bincount(partition, strength) / np.maximum(np.bincount(partition), 1)).argmax()]
    most = MOST_SPOKES * dimensions * (dimensions + 1) // 2
    return np.random.default_rng(0).permutation(rows)[:most]  # even steps could fall in with the order of the angles


def _estimate(readouts: NonCartesianSamples, rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """S in cells, by Gauss-Newton steps; zero unless it clearly explains the samples better."""
    dimensions = directions.shape[1]
    terms = np.zeros((dimensions * (dimensions + 1) // 2, dimensions, dimensions))
    for term, (i, j) in zip(terms, combinations_with_replacement(range(dimensions), 2), strict=True):
        term[i, j] = term[j, i] = 1
    none = np.zeros((dimensions, dimensions))
    if len(rows) < FEWEST_SPOKES * len(terms):
        warn(
            "gradient_delays_unknown",
            "There are too few spokes to find gradient delays, so the trajectory is taken as it is",
        )
        return none
    centre = _Centre(readouts, rows, directions, terms)
    delays = min(map(centre.descend, centre.starts()), key=centre.misfit)
    # A phase that follows the gradient's direction would pass for a delay, so it gets the chance to explain more.
    trials = [copy(centre), copy(centre)]
    found = [(trial, trial.descend(start, with_eddy=True)) for trial, start in zip(trials, (none, delays), strict=True)]
    trial, with_eddy = min(found, key=lambda pair: pair[0].misfit(pair[1]))
    if trial.misfit(with_eddy) < LEAST_GAIN * centre.misfit(delays):
        centre = trial
        delays = with_eddy
    if centre.misfit(delays) > LEAST_GAIN * centre.misfit(none) or abs(delays).max() < 10 * SETTLED:
        return none
    if centre.misfit(delays, CHECKED_REACH) > centre.misfit(none, CHECKED_REACH) + CLEARLY_WORSE:
        return none
    if abs(delays).max() > LARGEST:
        withhold(
            "spokes_off_centre",
            NUMBERS,
            "the spokes miss the centre of k-space by more than a gradient delay explains",
            "check the trajectory",
            spoils=True,
        )
    return delays


class _Centre:
    """The middle of some spokes, and how well one small image explains it."""

    def __init__(
        self, readouts: NonCartesianSamples, rows: np.ndarray, directions: np.ndarray, terms: np.ndarray
    ) -> None:
        points = readouts.paths[readouts.lines[rows, 3]] * np.array(readouts.path_grid)
        near = readouts.valid_of(rows) & (np.linalg.norm(points, axis=2) < CHECKED_REACH + LARGEST)
        self.samples = strongest_coils(readouts.data[rows].swapaxes(1, 2)[near]).view("f8")
        self.points = points[near]
        self.terms = terms
        self.directions = np.broadcast_to(directions[:, None], points.shape)[near]

    def starts(self) -> list[np.ndarray]:
        """The best two equal delays around the echo's top. That is a mere hint: the object's phase moves it."""
        power = (self.samples**2).sum(axis=1) ** 2
        top = float(power @ (self.points * self.directions).sum(axis=1) / (power.sum() + 1e-300))
        trials = {0, *(round(-top / TRIAL_STEP) + np.arange(-4, 5)).tolist()}
        return sorted((TRIAL_STEP * trial * np.eye(self.points.shape[1]) for trial in trials), key=self.misfit)[:2]

    def _fit(self, delays: np.ndarray, reach: float) -> tuple[SmallImage, np.ndarray]:
        points = self.points + self.directions @ delays
        near = np.linalg.norm(points, axis=1) < reach
        return SmallImage(points[near], voxels_for(reach, points.shape[1])), near

    def misfit(self, delays: np.ndarray, reach: float = REACH) -> float:
        fit, near = self._fit(delays, reach)
        return fit.misfit(self.samples[near])

    def descend(self, delays: np.ndarray, with_eddy: bool = False) -> np.ndarray:
        """`with_eddy` also turns the samples, by the phase that each gradient axis leaves."""
        for _ in range(MOST_STEPS):
            steps = self._step(delays, with_eddy)
            steps *= min(1, 0.5 / (abs(steps).max() + 1e-9))
            delays = delays + np.tensordot(steps[: len(self.terms)], self.terms, 1)
            if with_eddy:
                turns = np.exp(-1j * self.directions @ steps[len(self.terms) :])
                self.samples = (self.samples.view("c16") * turns[:, None]).view("f8")
            if abs(steps).max() < SETTLED:
                break
        return delays

    def _step(self, delays: np.ndarray, with_eddy: bool) -> np.ndarray:
        """The changes of the terms of S, and of those phases, that should lessen the misfit."""
        fit, near = self._fit(delays, REACH)
        samples = self.samples[near]
        moves = self.directions[near] @ self.terms
        cosines, sines = np.hsplit(fit.waves, 2)
        image = fit.image_of(samples)
        turned = np.hstack([-sines, cosines])
        gradients = np.stack([turned @ (2 * np.pi * np.tile(place, 2)[:, None] * image) for place in fit.voxels.T])
        effects = list(np.einsum("tpa,apc->tpc", moves, gradients))
        if with_eddy:
            effects += [(1j * axis[:, None] * samples.view("c16")).view("f8") for axis in self.directions[near].T]
        # What a change of the image could also do says nothing about the delays.
        slopes = np.stack([fit.residual(effect).ravel() for effect in effects])
        return np.asarray(np.linalg.lstsq(slopes @ slopes.T, slopes @ fit.residual(samples).ravel(), rcond=1e-6)[0])
