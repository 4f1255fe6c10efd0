"""Minimise 1/2 |y - A x(u)|^2 + g(u) over a model's unknowns u. docs/method.md has the derivation.

This is an accelerated proximal gradient method with one application of A^H A per iteration, whatever the model. Each
iteration takes a gradient step with momentum on the complex images x, lets u follow them voxel by voxel, and applies
the priors g with the phase wraps in a new place: the phase cycling of Ong, Cheng and Lustig (Magn Reson Med
2018;80:112).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from recon.backends import Array, Backend, backend_of
from recon.backends.threads import helper_threads
from recon.checks import COUNT, UNEXPLAINED, measure_fit
from recon.encodings.base import Encoding
from recon.encodings.operator import DataTerm, Linop, OperatorTerm
from recon.errors import InputError
from recon.findings import doubt, warn
from recon.models.base import Model, Variable
from recon.models.phase import PhaseModel
from recon.options import Options

MOST_ITERATIONS = 300  # several times what a usable scan takes
MOST_CONSISTENCY_STEPS = 6  # later ones restore mostly noise
MOST_STEPS_FOR_MISFIT = 12  # in vivo echoes gain no more after that
WATCHED_VALUES = 100_000  # they give the drift to under a percent
MOST_MOMENTUM = 0.85  # more would amplify the jitter of the random shifts
SETTLED_DRIFT = 0.1  # per window, as a share of the noise
HARMLESS_OVERSHOOT = 5  # times that
NOISE_FLOOR = 0.02  # as a share of bright tissue


HEAD_START = 2.0  # of the thresholds of a joint model; it clears aliasing sooner, and is gone within a window or two


@dataclass
class Solution:
    """What `solve` returns.

    Attributes:
        images: Complex, shaped as the encoding's `adjoint`: (encode, map set, frame, x, z, y).
            They are the mean of the last iterates, which evens out the random shifts.
        iterations: How many were run, or the rounds of the reference solver.
    """

    images: Array
    iterations: int
    _in_callers_order: bool = False  # as an operator's images are

    @property
    def volumes(self) -> Array:
        """The images as (encode, frame, z, y, x), or with a `Linop`'s own axes at the end of five."""
        return self.images[0] if self._in_callers_order and len(self.images) == 1 else in_user_order(self.images)


def in_user_order(images: Array) -> Array:
    """The solver's images as (encode, frame, z, y, x). Where tissue folds over, the first set gives the phase."""
    xp = backend_of(images).xp
    first = images[:, 0]
    joined = first if images.shape[1] == 1 else xp.sqrt((abs(images) ** 2).sum(axis=1)) * xp.exp(1j * xp.angle(first))
    return xp.moveaxis(joined, -3, -1)


def solve(
    encoding: Encoding | Linop,
    model: Model,
    options: Options | None = None,
    *,
    samples: Array | None = None,
    iterations: int | None = None,
    head_start: float = 1.0,
    is_joint: bool = False,
) -> Solution:
    """Fit a model to k-space under its priors. The model's unknowns are updated in place.

    Args:
        encoding: The data term from `make_encoding`, or a SigPy `Linop`.
        model: Its images must have the shape of the encoding's `adjoint`, (encode, map set, frame, x, z, y), or a
            `Linop`'s `ishape` behind axes of length 1 up to six. Bright tissue should be near 1.
        options: Of these, `solver`, `phase_cycling`, `max_iterations`, `tolerance` and `seed` count.
            The reference solver takes a `PhaseModel` on the CPU; any other gets the fast one, with a warning.
        samples: With a `Linop`, the measured samples, of its `oshape`.
        iterations: Run exactly so many, instead of until the images stop changing.
        head_start: The fast solver's thresholds start so many times higher, which clears aliasing sooner.
        is_joint: The echoes or frames share their unknowns. They then settle sooner, and are checked more often.

    Returns:
        The model's complex images, and the number of iterations.

    Raises:
        InputError: The model or the samples do not fit the encoding, or the iteration diverged.
    """
    if not isinstance(encoding, Encoding):
        term: DataTerm = OperatorTerm(encoding, samples)
    elif samples is not None:
        raise InputError("An encoding holds its samples already; pass samples only with a SigPy Linop.")
    else:
        term = encoding
    options = options or Options()
    with term.backend.select(), helper_threads():
        if options.solver == "reference" and isinstance(model, PhaseModel) and term.backend.name == "cpu":
            from recon.reference import solve_reference  # SciPy is slow to import

            images, count = solve_reference(term, model, options, iterations)
        else:
            if options.solver == "reference":
                warn("fast_solver", "The reference solver takes only a PhaseModel on the CPU, so the fast one is used")
            images, count = _iterate(term, model, options, iterations, head_start, is_joint)
    return Solution(images, count, isinstance(term, OperatorTerm))


def _iterate(
    encoding: DataTerm, model: Model, options: Options, iterations: int | None, head_start: float, is_joint: bool
) -> tuple[Array, int]:
    backend = encoding.backend
    xp = encoding.backend.xp
    current = xp.empty(encoding.adjoint.shape, "c8")
    model.render(current)
    previous = xp.empty(current.shape, "c8")  # the first step has no momentum
    most = iterations or options.max_iterations or MOST_ITERATIONS
    window, fading = encoding.pace(is_joint)
    watch = None if iterations else _Convergence(encoding, options.tolerance, window)

    for iteration in range(1, most + 1):
        backend.run("extrapolate", current.size, previous, current, momentum_at(iteration))
        encoding.descend(previous)
        model.follow(previous)
        # Golden-angle steps spread the wraps more evenly than independent draws do.
        offset = 2 * math.pi * ((iteration * 0.618034 + options.seed * 0.414214) % 1 - 0.5)
        boost = head_start_at(iteration, head_start, fading)
        _regularise(backend, model.variables, offset if options.phase_cycling else None, boost)
        model.render(previous)
        current, previous = previous, current
        if watch and watch.has_settled(current):
            break
    else:
        if watch and options.tolerance and options.max_iterations is None:
            doubt(
                "not_converged",
                f"the solver had not converged after {most} iterations (the undersampling may be too high)",
            )
    return watch.mean if watch and iteration > 2 * window else current, iteration


def momentum_at(iteration: int) -> float:
    return min(MOST_MOMENTUM, (iteration - 1) / iteration)


def head_start_at(iteration: int, head_start: float, fading: float) -> float:
    return 1 + (head_start - 1) * fading**iteration


class _Convergence:
    """Tells drift from the jitter of the random shifts, by means over windows of iterates.

    While the images drift, successive changes point the same way. Jitter makes them oppose each other at a steady
    size. So does an overshoot of the momentum, but at a falling size, and a large one is waited out.
    """

    def __init__(self, encoding: DataTerm, tolerance: float, window: int) -> None:
        self.window = window
        self.limit = tolerance * SETTLED_DRIFT * effective_noise(encoding)
        self.backend = encoding.backend
        # Of the iterates after the first window. The latest window counts as much as all those before it.
        self.mean = self.backend.xp.empty(encoding.adjoint.shape, "c8")
        self.seen = 0
        self.watched: list[Array] = []  # a few of the values, as their mean over each of the last three windows

    def has_settled(self, images: Array) -> bool:
        windows, step = divmod(self.seen, self.window)
        self.seen += 1
        if windows:
            count = self.window * (windows > 1) + step + 1
            self.backend.run("extrapolate", images.size, self.mean, images, 1 / count - 1)
        share = images.reshape(-1)[:: images.size // WATCHED_VALUES | 1] / self.window
        if step:
            self.watched[-1] += share
        else:
            self.watched = [*self.watched[-2:], share]
        return windows >= 2 and step + 1 == self.window and self._drift() < self.limit**2 and self.limit > 0

    def _drift(self) -> float:
        """Squared, from one window to the next."""
        first, second, last = self.watched
        earlier = second - first
        tissue = abs(last).clip(0, 0.3)  # so that the amount of air does not matter
        tissue /= tissue.sum() + 1e-20
        onward, before = ((tissue * (change * earlier.conj()).real).sum() for change in (last - second, earlier))
        overshoot = -onward * (onward > -before / 4) / HARMLESS_OVERSHOOT**2
        drift = float(self.backend.xp.maximum(onward, overshoot))
        if not math.isfinite(drift):
            raise InputError("The reconstruction diverged; check the data for spikes, and any custom prior or weight.")
        return drift


def _regularise(backend: Backend, variables: Sequence[Variable], offset: float | None, boost: float) -> None:
    def apply(variable: Variable) -> None:
        if variable.cyclic and offset is not None:
            backend.run("rewrap", variable.values.size, variable.values, offset)
        variable.shrink(boost)

    backend.map(apply, sorted(variables, key=lambda variable: -variable.values.size))


def enforce_data_consistency(
    encoding: Encoding, modelled: Array, by_misfit: bool = False, fewest_steps: int = 1
) -> tuple[Array, Array]:
    """Give back what the model and the priors took from the measured samples, and tell how well the model fitted them.

    Further steps reach what the coils encode only weakly, which pays as long as the noise is low.
    `by_misfit` suits a model that tissue may miss: the miss would otherwise stay in the unmeasured samples, as noise.
    `modelled` is overwritten.
    """
    images = modelled.copy()
    previous = modelled
    encoding.descend(images)
    fit = measure_fit(encoding, modelled, images)
    worth = min(max(1.75 * NOISE_FLOOR / (encoding.noise + 1e-9), fewest_steps), MOST_CONSISTENCY_STEPS)
    if encoding.has_little_to_unfold:
        worth = min(worth, MOST_CONSISTENCY_STEPS / 2)
    if by_misfit and encoding.sampled_share < 1:
        misfit = math.sqrt(max(float(fit[UNEXPLAINED].sum() / fit[COUNT].sum()), 0)) / (encoding.noise + 1e-9)
        worth = min(worth * max(misfit, 1), MOST_STEPS_FOR_MISFIT)
    if (steps := round(worth)) > 1:
        previous[...] = images
    for step in range(1, steps):
        encoding.backend.run("extrapolate", images.size, previous, images, step / (step + 1))
        encoding.descend(previous)
        images, previous = previous, images
    return images, fit


def effective_noise(encoding: DataTerm) -> float:
    """What thresholds scale with: the noise, plus a floor for detail that no prior can predict."""
    return math.hypot(encoding.noise, NOISE_FLOOR)
