"""A second pass over a solved cine, in which each voxel's time course has a Gaussian prior learnt from its neighbours.

Wavelets shrink whatever is small, and so blunt small vessels. Here static tissue is held still, which leaves far fewer
unknowns than samples, and a vessel keeps any course that its voxels share. docs/method.md has the details.

The unknowns are the magnitude m, and m times each phase, since the images are nearly linear in these. Their courses
are (unknown, frame, map set, x, z, y).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from recon.backends import Array, backend_of, batches, voxelwise
from recon.checks import QUIETEST_NOISE
from recon.conjugate_gradients import conjugate_gradients
from recon.encodings.base import Encoding, has_incoherent_aliases
from recon.encodings.cartesian.samples import CartesianSamples
from recon.encodings.samples import FEWEST_FRAMES, Samples
from recon.methods.flow.regularisers import is_volume
from recon.models.base import turned
from recon.models.phase import PhaseModel
from recon.off_resonance.evolution import blurred
from recon.priors.wavelet import SHORTEST_AXIS
from recon.smoothness.unwrapping import wrap

# Of Gauss-Newton, and of conjugate gradients in each; more of either gains nothing.
ROUNDS = 3
STEPS = 5
# Voxels: the deviation of the Gaussian that weighs the neighbours, and its end.
NEIGHBOURHOOD = 1.5
REACH = 3
OWN_WEIGHT = 0.5  # of a voxel among its neighbours, lest it learn its own noise
STILL = 0.3  # of the noise that the samples leave in a course; one of less power is held still
# Shares of a voxel's power that its neighbours need not show.
ANY_COURSE = 0.001
ANY_STEADY_FLOW = 0.02
FREE = 1e4  # times the noise: a variance so large that the prior says nothing
MOST_MOVING = 0.1  # of the voxels learn a prior, which is costly. That holds any vessels
MOST_FRAMES = 64  # more make the priors too large
BATCH = 1024  # voxels, whose neighbours then stay in the cache
MAGNITUDE, BACKGROUND = range(2)


class _Filter(NamedTuple):
    """The Wiener filter that one unknown's prior implies. In static voxels it keeps the mean, or nothing."""

    plain_gains: Array  # (voxel,), for courses of any shape
    moving: Array  # the voxels that change most, as flat indices
    gains: Array  # (moving voxel, frame, frame)
    has_free_mean: bool

    @classmethod
    def learn(cls, courses: Array, variance: float, axes: tuple[int, ...], has_free_mean: bool) -> "_Filter":
        """From (frame, set, x, z, y) courses, which the samples alone would give with this variance of noise."""
        backend = backend_of(courses)
        frames = len(courses)
        grid = courses.shape[1:]
        xp = backend.xp
        changes = courses - courses.mean(axis=0) if has_free_mean else courses
        power = (changes**2).mean(axis=0) / variance
        around = blurred(power, axes) / blurred(xp.ones(grid, "f4"), axes)
        power = (xp.minimum((power + around) / 2, FREE) * (around > STILL)).reshape(-1)
        moving = xp.flatnonzero(power > xp.sort(power)[-math.ceil(MOST_MOVING * len(power))])
        steps, weights = map(xp.asarray, _neighbours(grid, axes))
        flat = xp.ascontiguousarray(changes.reshape(frames, -1).T)
        identity = xp.eye(frames, dtype="f4")
        gains = xp.empty((len(moving), frames, frames), "f4")

        def learn(voxels: slice) -> None:
            own = moving[voxels]
            near = flat[(own[:, None] + steps) % len(flat)] * xp.sqrt(weights)[:, None]
            shared = near.swapaxes(1, 2) @ near / ((near**2).sum(axis=(1, 2))[:, None, None] / frames + 1e-20)
            covariance = (shared + ANY_COURSE * identity) * power[own][:, None, None]
            covariance += FREE / frames if has_free_mean else ANY_STEADY_FLOW * power[own][:, None, None]
            gains[voxels] = identity - backend.invert_positive(identity + covariance)

        backend.map(learn, batches(backend, len(moving), 1, BATCH))
        return cls(power / (1 + power), moving, gains, has_free_mean)

    def apply(self, courses: Array, result: Array) -> None:
        """Write the filtered courses into the contiguous `result`."""
        flat = courses.reshape(len(courses), -1)
        result = backend_of(result).xp.multiply(flat, self.plain_gains, out=result.reshape(flat.shape))
        if self.has_free_mean:
            result += (1 - self.plain_gains) * flat.mean(axis=0)
        result[:, self.moving] = (self.gains @ flat[:, self.moving].T[..., None])[..., 0].T


def _neighbours(grid: tuple[int, ...], axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Their distances in a flat array, and their weights."""
    reach = [REACH * (axis in axes and grid[axis] > 2 * REACH) for axis in (-3, -2, -1)]
    offsets = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= REACH]
    weights = np.where(offsets.any(axis=1), np.exp(-(offsets**2).sum(axis=1) / (2 * NEIGHBOURHOOD**2)), OWN_WEIGHT)
    return offsets @ [grid[-2] * grid[-1], grid[-1], 1], weights.astype("f4")


def gains_from_second_pass(encoding: Encoding) -> bool:
    """A slice does. A volume has its neighbours and its divergence to lean on, and needs it on a k-t lattice."""
    if not FEWEST_FRAMES <= encoding.mask.shape[1] <= MOST_FRAMES:
        return False
    return not is_volume(encoding) or (encoding.is_cartesian and _is_lattice(encoding.mask))


def _is_lattice(mask: np.ndarray) -> bool:
    return not has_incoherent_aliases(mask) and bool((mask != mask[:, :1]).any())


def may_gain_from_second_pass(kspace: Samples) -> bool:
    """The same, before there is an encoding."""
    if not FEWEST_FRAMES <= kspace.shape[1] <= MOST_FRAMES:
        return False
    return kspace.grid[1] < SHORTEST_AXIS or (isinstance(kspace, CartesianSamples) and _is_lattice(kspace.mask()))


def refine_time_courses(model: PhaseModel, encoding: Encoding, matrix: np.ndarray) -> None:
    """Update a flow model's unknowns in place. Its encode e has the phase matrix[e] . phases + offsets[e]."""
    xp = encoding.backend.xp
    noise = max(encoding.noise, QUIETEST_NOISE)
    moments = xp.asarray(matrix.astype("f4"))
    no_fading = xp.zeros((), "f4")
    precision = encoding.sampled_share * np.r_[len(matrix), (matrix**2).sum(axis=0)]  # of the samples on each unknown
    # Views, with frames first.
    magnitude = model.magnitudes[0].swapaxes(0, 1)
    phases = model.phases.swapaxes(1, 2)

    def carriers_of(phases: Array, offsets: Array) -> tuple[Array]:
        return (turned(xp.tensordot(moments, phases, 1) + offsets[:, None, None], no_fading),)

    for _ in range(ROUNDS):
        level = abs(magnitude).mean(axis=0) + noise / 10
        resting = xp.angle(turned(phases[0], no_fading).sum(axis=0))
        courses = xp.stack([magnitude, level * wrap(phases[0] - resting), *(level * phases[1:])])
        filters = [
            _Filter.learn(
                course, noise**2 / (2 * own_precision), encoding.image_axes, has_free_mean=number <= BACKGROUND
            )
            for number, (course, own_precision) in enumerate(zip(courses, precision.tolist(), strict=True))
        ]
        (carriers,) = voxelwise(carriers_of, model.phases, model.offsets)
        solved = _Linearised(encoding, carriers, moments, precision).solve(courses, filters)
        phases += xp.clip((solved[1:] - courses[1:]) / level, -1, 1)
        magnitude[...] = solved[MAGNITUDE]
        del filters, carriers, solved  # before the next round makes its own


class _Linearised:
    """The data term as a quadratic in the courses, about the images m times `carriers`. It goes frame by frame."""

    def __init__(self, encoding: Encoding, carriers: Array, moments: Array, precision: np.ndarray) -> None:
        self.encoding = encoding
        self.carriers = carriers
        self.moments = moments
        self.backend = encoding.backend
        self.xp = encoding.backend.xp
        self.precision = self.xp.asarray(precision.astype("f4")).reshape(-1, 1, 1, 1, 1, 1)
        self.gram = self.xp.eye(len(precision), dtype="f4") * len(moments)  # of the step from courses to images
        self.gram[1:, 1:] = moments.T @ moments
        self.images = self.xp.empty(carriers.shape, "c8")
        self.pieces = batches(self.backend, carriers.shape[2], carriers[:, :, 0].size)

    def _stepped(self, courses: Array) -> Array:
        """Their images x, after a data step: x + A^H y - A^H A x."""

        def render(frames: slice) -> None:
            own = courses[:, frames].swapaxes(1, 2)
            images = self.images[:, :, frames]
            images.real[...] = own[MAGNITUDE]
            images.imag[...] = self.xp.tensordot(self.moments, own[1:], 1)
            images *= self.carriers[:, :, frames]

        self.backend.map(render, self.pieces)
        self.encoding.descend(self.images)
        return self.images

    def _gathered(self, images: Array, frames: slice) -> Array:
        """The adjoint of the step from courses to images, for some frames of those."""
        aligned = images * self.carriers[:, :, frames].conj()
        on_phases = self.xp.tensordot(self.moments.T, aligned.imag, 1)
        return self.xp.concatenate([aligned.real.sum(axis=0)[None], on_phases]).swapaxes(1, 2)

    def _gradient(self, courses: Array) -> Array:
        """Downhill, where the images are the magnitudes of these courses times the carriers."""
        magnitudes = self.xp.zeros(courses.shape, "f4")
        magnitudes[MAGNITUDE] = courses[MAGNITUDE]
        return self._gathered(self._stepped(magnitudes), slice(None)) - len(self.moments) * magnitudes

    def _curvature(self, change: Array, unfiltered: Array, filtered: Array) -> Array:
        """That of the data term along a `change`, plus that of the priors along some `filtered` courses."""
        stepped = self._stepped(change)
        result = self.xp.empty(change.shape, "f4")

        def gather(frames: slice) -> None:
            own = self._gathered(self.encoding.adjoint[:, :, frames] - stepped[:, :, frames], frames)
            own += self.xp.tensordot(self.gram, change[:, frames], 1)
            result[:, frames] = own + self.precision * (unfiltered[:, frames] - filtered[:, frames])

        self.backend.map(gather, self.pieces)
        return result

    def solve(self, courses: Array, filters: list[_Filter]) -> Array:
        """The likeliest courses, by conjugate gradients with the filters as their preconditioner.

        With a prior's precision Q, its filter is W = (precision + Q)^-1 precision. So Q W z = precision (z - W z), and
        Q, which is infinite in static tissue, is never needed: each direction W z travels with its z.
        """
        xp = self.xp

        def filtered(values: Array, result: Array) -> Array:
            self.backend.map(lambda i: filters[i].apply(values[i], result[i]), range(len(filters)))
            return result

        def product(first: Array, second: Array) -> Array:
            rows = first.shape[0] * first.shape[1]  # summed apart, since float32 would lose digits over them all
            return (first.reshape(rows, 1, -1) @ second.reshape(rows, -1, 1)).sum() + 1e-30

        def descent(residual: Array) -> tuple[Array, Array]:
            steepest, unfiltered = both = xp.empty((2, *residual.shape), "f4")
            filtered(xp.divide(residual, self.precision, out=unfiltered), steepest)
            return both, product(residual, steepest)

        def response(both: Array) -> tuple[Array, Array, list[Array]]:
            direction, unfiltered = both
            change = self._curvature(direction, unfiltered, direction)
            return change, product(direction, change), [direction]

        residual = self._gradient(courses)
        target = courses + residual / self.precision
        start = filtered(target, xp.empty(target.shape, "f4"))
        residual -= self._curvature(start - courses, target, start)
        del target
        return conjugate_gradients(residual, [start], descent, response, STEPS)[1][0]
