"""Phase errors between echoes, which a complex fit would read as fat.

Each kind of error is a pattern over the echoes times a polynomial in space. Kinds are added one by one, the most
helpful first, for as long as they earn their place. Echoes that are clean are left as they are.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from recon.backends import Array
from recon.evidence import earns_its_place
from recon.findings import Finding, report
from recon.methods.water_fat.voxel_fit import FIELD, VoxelFit, Voxels
from recon.models.echoes import Echoes
from recon.protocol import EchoProtocol

SAMPLES = 1200  # voxels: dozens for each coefficient
SCREENING_SAMPLES = 150  # enough to tell which start is nearest
SHORTEST_AXIS = 8  # voxels, for the error to vary along it
EVEN_TRAIN = 0.15  # of the spacing. Gradients that swing back and forth keep time; rounded echo times differ by less
MOST_TRAINS = 4
FREE_ECHOES = 8  # eddy currents have settled by then
STEPS = 4  # of Gauss-Newton
USUAL_ERROR = 0.5  # radians; it holds the coefficients that the voxels hardly tell
# Polynomials. A gradient delay makes a ramp along the readout, eddy currents a plane, and concomitant fields a bowl.
RAMP, PLANE, BOWL = range(3)


class _Kind(NamedTuple):
    patterns: np.ndarray  # (pattern, echo): how much of each polynomial an echo gets
    finding: Finding
    order: int = PLANE


def _odd_even(echoes: Echoes, protocol: EchoProtocol) -> _Kind | None:
    """Echoes that were flipped back upstream carry no flag, so in an even train every second one is suspected."""
    if protocol.is_bipolar:
        finding = Finding("note", "bipolar_phase", "the phase error between odd and even echoes is corrected")
        return _Kind(1 - 2.0 * np.array([protocol.reversed_echoes]), finding)
    gaps = np.diff(np.sort(echoes.times))
    if protocol.is_monopolar or np.ptp(gaps) > EVEN_TRAIN * gaps.mean():
        return None
    text = "Odd and even echoes differ in phase, as in a bipolar readout, though no flag says so; this is corrected"
    return _Kind((-1.0) ** echoes.ranks[None], Finding("assumption", "unflagged_bipolar_phase", text))


def _kinds(echoes: Echoes, is_bipolar: bool) -> Iterator[_Kind]:
    """Those that any readout may have. A phase that is constant or grows evenly with time is no error."""
    count = len(echoes.times)

    def kind(patterns: np.ndarray, code: str, whose: str) -> _Kind:
        return _Kind(1.0 * patterns, Finding("note", code, f"the phase error {whose} is corrected"))

    if count > 3 or not is_bipolar:
        yield kind(echoes.ranks[None] == 0, "first_echo_phase", "of the first echo")
    for trains in range(3, min(MOST_TRAINS, count // 2) + 1):
        later = echoes.ranks % trains == np.arange(1, trains)[:, None]
        yield kind(later, "echo_train_phases", f"between {trains} interleaved echo trains")
    if count > 3:
        first = np.argsort(echoes.times)[:FREE_ECHOES]
        bends = np.zeros((len(first) - 2, count))
        bends[:, first] = np.linalg.svd(np.vander(echoes.times[first], 2).T)[2][2:]
        yield kind(bends, "echo_phases", "of each echo")


def _monomials(places: tuple[Array, ...], grid: tuple[int, ...], order: int) -> list[Array]:
    """x, 1, z, y, x x, x z and so on."""
    x = places[0]
    across = [place for place, n in zip(places[1:], grid[1:], strict=True) if n >= SHORTEST_AXIS]
    squares = [first * second for first, second in itertools.combinations_with_replacement([x, *across], 2)]
    return [x, *([1 + 0 * x, *across] if order >= PLANE else ()), *(squares if order == BOWL else ())]


class PhaseErrors(NamedTuple):
    """Some kinds of error, and the fit of the voxels without them."""

    terms: dict[str, tuple[_Kind, np.ndarray]]  # by what is said of it: a kind, and (pattern, monomial) coefficients
    fit: VoxelFit
    voxels: Voxels
    grid: tuple[int, ...]

    @classmethod
    def none(cls, images: Array, echoes: Echoes) -> "PhaseErrors":
        """Some bright voxels of these (echo, x, z, y) images, fitted as they are."""
        voxels = Voxels.bright(images, SAMPLES)
        return cls({}, VoxelFit.search(voxels.echoes, echoes), voxels, images.shape[1:])

    def found(self, protocol: EchoProtocol, rivals: list[Echoes]) -> "PhaseErrors":
        """With the kinds that earn their place, also against `rivals`: other models, which may need no errors."""
        found = self
        kinds = list(_kinds(self.fit.echoes, protocol.is_bipolar))
        odd_even = _odd_even(self.fit.echoes, protocol)
        if odd_even:
            found = found.or_better(found.with_large(odd_even))
            kinds.insert(0, odd_even)
        kinds += [kind._replace(order=BOWL) for kind in kinds]
        if odd_even and protocol.is_bipolar:
            kinds.append(odd_even._replace(order=RAMP))
        for _ in kinds:
            if (better := found.or_better(found.with_likeliest(kinds))) is found:
                break
            found = better.pruned()
        for rival in rivals if found.terms else ():
            if not earns_its_place(found.fit.gains_over(VoxelFit.search(self.voxels.echoes, rival))):
                return self
        return found

    def report(self) -> None:
        none = Finding("note", "no_phase_errors", "no phase error was found between the echoes")
        report([kind.finding for kind, _ in self.terms.values()] or [none])

    def maps(self, xp: Any) -> Array:
        """The (echo, x, z, y) phases in radians, as an array of NumPy or CuPy."""
        errors = xp.zeros((self.voxels.echoes.shape[1], *self.grid), "f4")
        x, z, y = (xp.asarray(((np.arange(n) - n // 2) * 2 / n).astype("f4")) for n in self.grid)
        for kind, coefficients in self.terms.values():
            monomials = _monomials((x[:, None, None], z[:, None], y), self.grid, kind.order)
            for pattern, row in zip(kind.patterns, coefficients.tolist(), strict=True):
                polynomial = sum(coefficient * monomial for coefficient, monomial in zip(row, monomials, strict=True))
                for echo in np.flatnonzero(pattern).tolist():
                    errors[echo] += float(pattern[echo]) * polynomial
        return errors

    @property
    def size(self) -> int:
        return sum(coefficients.size for _, coefficients in self.terms.values())

    def _beats(self, simpler: "PhaseErrors", before: np.ndarray, after: np.ndarray) -> bool:
        """By these misfits. Each pattern that is new, or of a higher order, can change one more value in a voxel.

        A ramp changes sign across the body, which no error of the model does.
        """
        changed = [kind for name, (kind, _) in self.terms.items() if kind is not simpler.terms.get(name, [None])[0]]
        reach = sum(len(kind.patterns) for kind in changed if kind.order != RAMP) / self.fit.spare_values
        return earns_its_place(np.log(before / after), reach, self.size - simpler.size)

    def or_better(self, other: "PhaseErrors | None") -> "PhaseErrors":
        return other if other and other._beats(self, self.fit.misfits(), other.fit.misfits()) else self

    def _spread(self, kind: _Kind) -> np.ndarray:
        """The (voxel, echo, coefficient) phase that each of a kind's coefficients adds."""
        monomials = np.column_stack(_monomials(tuple(self.voxels.places.T), self.grid, kind.order))
        return np.asarray(np.einsum("pe,vm->vepm", kind.patterns, monomials).reshape(*self.voxels.echoes.shape, -1))

    def _corrected(self) -> np.ndarray:
        phases = sum(self._spread(kind) @ coefficients.ravel() for kind, coefficients in self.terms.values())
        return np.asarray(self.voxels.echoes * np.exp(-1j * phases))

    def _with(self, kind: _Kind) -> "PhaseErrors":
        """With this kind too, or with it to a higher order. The new coefficients are 0."""
        coefficients = np.zeros((len(kind.patterns), len(_monomials((0, 0, 0), self.grid, kind.order))))
        if kind.finding.text in self.terms:
            known = self.terms[kind.finding.text][1]
            coefficients[:, : known.shape[1]] = known
        return self._replace(terms=self.terms | {kind.finding.text: (kind, coefficients)})

    def _sensitivity(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The misfits, with their slope and curvature along each echo's phase."""
        signal = self.fit.modelled()[0]
        return self.fit.misfits(), *self.fit.sensitivity(1j * signal[:, None] * np.eye(signal.shape[1]))

    def _step(self, misfits: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> tuple["PhaseErrors", np.ndarray]:
        """With better coefficients, and the misfits that they promise. Voxels that fit poorly count little."""
        spread = np.concatenate([self._spread(kind) for kind, _ in self.terms.values()], axis=2)
        values = np.concatenate([coefficients.ravel() for _, coefficients in self.terms.values()])
        weighted = (spread / (misfits + np.median(misfits))[:, None, None]).reshape(-1, len(values)).T
        normal = weighted @ (curvature @ spread).reshape(-1, len(values)) + np.eye(len(values)) / USUAL_ERROR**2
        step = np.linalg.solve(normal, weighted @ slope.ravel())
        turn = spread @ step
        terms = {}
        values = values + step
        for name, (kind, old) in self.terms.items():
            terms[name] = (kind, values[: old.size].reshape(old.shape))
            values = values[old.size :]
        return self._replace(terms=terms), misfits + (((curvature @ turn[..., None])[..., 0] - 2 * slope) * turn).sum(1)

    def _solved(self) -> "PhaseErrors":
        errors = self
        for step in range(STEPS):
            errors = errors._step(*errors._sensitivity())[0]
            fit = errors.fit._replace(measured=errors._corrected()).refined()
            # A large error swaps some voxels, which would hold it in place.
            errors = errors._replace(
                fit=fit if step % 2 else fit.or_closer(VoxelFit.search(fit.measured, self.fit.echoes))
            )
        return errors

    def pruned(self) -> "PhaseErrors":
        """Without an earlier kind, if that only stood in for the latest."""
        for name in list(self.terms)[:-1]:
            rest = self._replace(terms={other: term for other, term in self.terms.items() if other != name})
            rest = rest._replace(fit=rest.fit._replace(measured=rest._corrected()).refined())._solved()
            if rest.or_better(self) is rest:
                return rest
        return self

    def with_likeliest(self, kinds: list[_Kind]) -> "PhaseErrors | None":
        """With the simplest of the other kinds that promise to earn their place, unless a larger one beats it."""
        orders = {name: kind.order for name, (kind, _) in self.terms.items()}
        rivals = [self._with(kind) for kind in kinds if kind.order > orders.get(kind.finding.text, -1)]
        sensitivity = self._sensitivity()
        best = self
        lowest = sensitivity[0]
        for rival in sorted(rivals, key=lambda rival: rival.size):
            promised = rival._step(*sensitivity)[1]
            if rival._beats(best, lowest, promised):
                best = rival
                lowest = promised
        return None if best is self else best._solved()

    def with_large(self, odd_even: _Kind) -> "PhaseErrors | None":
        """An odd/even error may be so large that no small step leads to it. None if the search finds no such one."""
        echoes = self.fit.echoes
        few = self._replace(voxels=self.voxels.fewer(SCREENING_SAMPLES))
        # In an even train, a quarter turn equals a shift of the field by half its period.
        turn = np.pi / 2 if echoes.period else np.pi

        def started(errors: PhaseErrors, constant: float, slope: float) -> PhaseErrors:
            errors = errors._with(odd_even)
            errors.terms[odd_even.finding.text][1][0, :2] = slope, constant
            return errors._replace(fit=VoxelFit.search(errors._corrected(), self.fit.echoes))

        def cost(start: tuple[float, float]) -> float:
            fit = started(few, *start).fit
            return float(np.log(fit.misfits() + echoes.off_centre_costs(fit.unknowns[FIELD])).sum())

        constants = np.arange(-turn / 2, turn / 2, np.pi / 16).round(9).tolist()
        best = min(itertools.product(constants, {0.0, self._likely_slope(odd_even)}), key=cost)
        return started(self, *best)._solved() if any(best) else None

    def _likely_slope(self, odd_even: _Kind) -> float:
        """Gradient delays make the slope along the readout large. It shows in the echoes' second difference."""
        steepest = min(40, np.pi / 8 * self.grid[0])  # a quarter turn for each voxel would pass for field
        slopes = np.arange(-steepest, steepest, 0.05)
        first, second, third = self.voxels.echoes.T[:3]
        order = odd_even.patterns[0, :3] @ [1, -2, 1]
        if not order:
            return 0.0
        places, plane = np.unique(self.voxels.places[:, 0], return_inverse=True)
        bends = np.zeros(len(places), complex)
        np.add.at(bends, plane, first * third * second.conj() ** 2)
        return float(slopes[abs(np.exp(-1j * order * np.outer(slopes, places)) @ bends).argmax()].round(9))
