"""Points off the grid: their density compensation, and the Fourier sums over them."""

import math
from copy import copy
from functools import reduce
from typing import Any

import numpy as np

from recon.backends import Taps, get_backend
from recon.encodings.mixing import FEWEST
from recon.encodings.taps import between_cells, finer_grid, in_planes, smooth_length

ACCURACY = 1e-4  # of the NUFFT; far below any scan's noise
DENSITY_ITERATIONS = 2  # more change the very centre alone


def fourier_plan(points: np.ndarray, modes: tuple[int, ...], centred: bool = True) -> Any:
    """`execute` sums samples onto a grid with exp(+2 pi i k x), and `execute_adjoint` samples a grid. Neither scales.

    `points` is (point, axis) in cycles per voxel. A plan has one thread, so that its rounding never changes.
    """
    import finufft  # only these scans need it

    rounding = float(np.finfo("f4").eps) * max(modes)  # FINUFFT refuses an accuracy that single precision cannot give
    accuracy = ACCURACY if rounding < 0.95 * ACCURACY else 2 * rounding
    plan = finufft.Plan(1, modes, 1, accuracy, 1, "complex64", nthreads=1, modeord=int(not centred), upsampfac=1.5)
    plan.setpts(*np.ascontiguousarray(2 * np.pi * points.T, "f4"))
    return plan


class Pattern:
    """The samples of one image, or of one partition of a stack, for a grid of two or three axes."""

    def __init__(self, points: np.ndarray, grid: tuple[int, ...]) -> None:
        self.points = points
        self.grid = grid
        self.padded = tuple(2 * smooth_length(n) for n in grid)  # room for every distance between two voxels
        self.weights, self.kernel, self.coverage = self._weigh()

    def _weigh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights W that bring A^H W A close to 1 wherever there are samples, its kernel, and that on the plain grid.

        This is Pipe and Menon's iteration, with two samples counted as one as far as they see the same of the image.
        """
        plan = fourier_plan(self.points, self.padded, centred=False)
        voxels = np.float32(math.prod(self.grid))
        weights = np.ones(len(self.points), "f4")
        overlap = self._overlap / voxels
        for _ in range(DENSITY_ITERATIONS):
            crowding = plan.execute_adjoint(plan.execute(weights.astype("c8")) * overlap).real
            weights = weights / np.maximum(crowding, weights)
        spread = plan.execute(weights.astype("c8")) / voxels
        kernel = _spectrum(spread * (overlap > 0))
        folded = spread * self._overlap
        for axis, n in enumerate(self.grid):
            folded = np.take(folded, range(n), axis) + np.take(folded, range(-n, 0), axis)
        return weights, kernel, np.fft.fftshift(_spectrum(folded))

    @property
    def _overlap(self) -> np.ndarray:
        """The share of the image that still overlaps itself when moved by each distance."""
        sides = [
            np.clip(1 - abs(np.fft.fftfreq(m, 1 / m)) / n, 0, 1) for n, m in zip(self.grid, self.padded, strict=True)
        ]
        return np.asarray(reduce(np.multiply.outer, [side.astype("f4") for side in sides]))

    def taps(self, axes: list[int]) -> list[Taps]:
        """Along x, z and y, of which the points have these `axes`. They hold the weights W too."""
        taps = [in_planes(len(self.points))] * 3
        for axis, places, voxels in zip(axes, self.points.T, self.grid, strict=True):
            taps[axis] = between_cells(places, voxels)
        taps[0] = taps[0]._replace(weights=taps[0].weights * self.weights[:, None])
        return taps

    def adjoint(self, samples: np.ndarray) -> np.ndarray:
        """A^H W of each row of samples, without coil maps: each of a few coils is a set of maps that sees it alone."""
        axes = [0, 1, 2] if len(self.grid) == 3 else [0, 2]
        volume = self.grid[0], math.prod(self.grid[1:-1]), self.grid[-1]
        cells, shading = finer_grid(volume, axes)
        combine = get_backend("cpu").combiner(
            np.multiply.outer(np.eye(FEWEST, dtype="c8"), np.ones(volume, "f4")), cells
        )
        taps = self.taps(axes)
        padded = np.pad(samples, [(0, -len(samples) % FEWEST), (0, 0)]).reshape(-1, 1, FEWEST, len(self.points))
        images = np.concatenate([combine(some.swapaxes(1, 2), taps, np.array([len(self.points)])) for some in padded])
        return np.asarray((images / shading).reshape(-1, *self.grid)[: len(samples)])

    def weighted(self, shares: np.ndarray) -> "Pattern":
        """With only these real shares of its weights. It keeps its coverage."""
        changed = copy(self)
        plan = fourier_plan(self.points, self.padded, centred=False)
        changed.weights = (self.weights * shares).astype("f4")
        spread = plan.execute(changed.weights.astype("c8")) / np.float32(math.prod(self.grid))
        changed.kernel = _spectrum(spread * (self._overlap > 0))
        return changed

    def normal(self, images: np.ndarray) -> np.ndarray:
        """A^H W A of each coil image, without coil maps."""
        fft = get_backend("cpu").fft
        axes = range(-len(self.grid), 0)
        inside = (slice(None), *map(slice, self.grid))
        padded = np.zeros((len(images), *self.padded), "c8")
        padded[inside] = images
        return np.asarray(fft(fft(padded, axes) * self.kernel, axes, inverse=True)[inside])


def _spectrum(spread: np.ndarray) -> np.ndarray:
    """The unscaled transform of a point-spread function, which is real."""
    return np.asarray(get_backend("cpu").fft(spread, range(spread.ndim)).real * np.float32(math.sqrt(spread.size)))
