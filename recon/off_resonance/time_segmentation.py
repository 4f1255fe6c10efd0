"""Along spokes and spirals, time blurs. The image at any time is interpolated between those at a few fixed ones.

The normal operator is then one ordinary data step for each of these (Fessler et al., IEEE Trans Signal Process
2005;53:3393), since only the differences between frequencies enter it.
"""

from typing import NamedTuple

import numpy as np

from recon.backends import Array
from recon.conjugate_gradients import conjugate_gradients
from recon.encodings.base import Encoding
from recon.models.base import turned
from recon.models.echoes import Echoes
from recon.off_resonance.evolution import Evolution, blurred

INTERPOLATION_ERROR = 0.02  # RMS over the frequencies, at the worst time; outer samples hold less than that in noise
MOST_NODES = 24  # a readout that needs more has lost its outer samples to decay


class TimeSegmentation(NamedTuple):
    times_from_echo: np.ndarray  # of the fixed times, from the echo
    shares: np.ndarray  # (lag, tick) with the negative ticks at the end
    fields: tuple[float, float]  # the lowest and the highest that they suit

    @classmethod
    def of(cls, span: tuple[int, int], dwell: float, fields: tuple[float, float], echoes: Echoes) -> "TimeSegmentation":
        """For the ticks of a readout. The echo time is one of the fixed ones."""
        frequencies = np.add.outer(fields, [0, *(rate for rate, _ in echoes.peaks)])
        fastest = max(abs(frequencies).max(), echoes.shift)
        ticks = np.r_[0 : span[1] + 1, span[0] : 0]
        rates = np.r_[np.zeros(20), np.linspace(-fastest, fastest, 101)]  # water on resonance counts most
        wanted = np.exp(1j * np.outer(rates, ticks * dwell))
        for count in range(1, MOST_NODES):
            before = round(count * -span[0] / (span[1] - span[0]))
            nodes = np.r_[np.linspace(span[0], 0, before + 1)[:-1], np.linspace(0, span[1], count - before + 1)]
            times_from_echo = dwell * nodes
            basis = np.exp(1j * np.outer(rates, times_from_echo))
            shares = np.linalg.solve(
                (basis.conj().T @ basis).real + 1e-4 * np.eye(len(times_from_echo)), (basis.conj().T @ wanted).real
            )
            if np.sqrt(np.mean(abs(basis @ shares - wanted) ** 2, axis=0)).max() < INTERPOLATION_ERROR:
                break
        return cls(times_from_echo, shares.astype("f4"), fields)


class TimedFit:
    """Least squares for the (species, set, frame, x, z, y) amounts of water and any fat."""

    def __init__(
        self, parts: list[Encoding], segmentation: TimeSegmentation, evolution: Evolution, echoes: Echoes
    ) -> None:
        """`parts` has each echo's data term, with an encode for each lag."""
        self.parts = parts
        self.echoes = echoes
        self.xp = parts[0].backend.xp
        field, decay, offsets = evolution
        times_from_echo = segmentation.times_from_echo
        within = self.xp.clip(field, *segmentation.fields)  # beyond, the interpolation fails
        self.at_echoes = [
            turned(t * field + offset, t * decay) for t, offset in zip(echoes.times.tolist(), offsets, strict=True)
        ]
        self.at_segments = self.xp.stack([turned(time * within, time * decay) for time in times_from_echo.tolist()])
        self.fat = [
            self.xp.asarray(echoes.fat_at(t + times_from_echo).astype("c8")).reshape(-1, 1, 1, 1, 1, 1)
            for t in echoes.times
        ]

    def instant(self, amounts: Array) -> Array:
        """The images at the echo times."""
        fat = self.echoes.fat.tolist()
        return self.xp.stack([(amounts[0] + c * amounts[-1]) * one for c, one in zip(fat, self.at_echoes, strict=True)])

    def _timed(self, amounts: Array, echo: int) -> Array:
        water, *fat = amounts * self.at_echoes[echo]
        return self.at_segments * (water + self.fat[echo] * fat[0] if fat else water)

    def _gathered(self, images: Array, echo: int) -> Array:
        """The adjoint of `_timed`."""
        images = images * self.at_segments.conj()
        sums = [images.sum(axis=0)] + [(images * self.fat[echo].conj()).sum(axis=0) for _ in self.echoes.peaks[:1]]
        return self.xp.stack(sums) * self.at_echoes[echo].conj()

    def solve(self, amounts: Array, steps: int) -> "Fitted":
        """By conjugate gradients from these amounts, with each voxel scaled by its decay."""
        xp = self.xp
        echoes = range(len(self.parts))
        gain = 1 / sum(abs(one) ** 2 for one in self.at_echoes)

        def normal(values: Array) -> tuple[Array, Array, Array]:
            """For the amounts, for each echo's amounts alone, and as the instant readout gathers it."""
            seen = [self.parts[echo].normal(self._timed(values, echo)) for echo in echoes]
            each = xp.stack([self._gathered(images, echo) for echo, images in enumerate(seen)])
            return each.sum(axis=0), each, xp.stack([images.sum(axis=0) for images in seen])

        def descent(residual: Array) -> tuple[Array, Array]:
            return gain * residual, (gain * abs(residual) ** 2).sum() + 1e-20

        def response(direction: Array) -> tuple[Array, Array, list[Array]]:
            change, each, gathered = normal(direction)
            return change, abs((direction.conj() * change).real.sum()) + 1e-20, [direction, each, gathered]

        known = xp.stack([self._gathered(part.adjoint, echo) for echo, part in enumerate(self.parts)])
        total, each, gathered = normal(amounts)
        residual = known.sum(axis=0) - total
        start = [amounts, each, gathered]
        _, (amounts, each, gathered) = conjugate_gradients(residual, start, descent, response, steps)
        return Fitted(self.instant(amounts), gathered, amounts, 2 * known - each)


class Fitted(NamedTuple):
    instant: Array  # the echo images
    gathered: Array  # the instant adjoint of the samples that the timed model predicts
    amounts: Array
    pull: Array  # (echo, species, ...): its product with the amounts is the energy that is explained

    def explained(self, encoding: Encoding) -> Array:
        """As in `sample_sums`."""
        return sum(encoding.products(self.pull[:, i], amount[None]) for i, amount in enumerate(self.amounts))

    def blur(self, encoding: Encoding) -> Array:
        """The energy out of phase with its surroundings. Few echoes fit blurred amounts too, but not real ones."""
        smooth = blurred(self.amounts.sum(axis=0), encoding.image_axes)
        askew = (self.amounts * smooth.conj()).imag / (abs(smooth) + 1e-20)
        return sum(encoding.products(one[None], one[None]) for one in askew)

    def corrected(self, encoding: Encoding) -> Encoding:
        seen = encoding.normal(self.instant)
        adjoint = encoding.adjoint - self.gathered + seen
        return encoding.with_samples(
            adjoint, encoding.products(self.instant, 2 * adjoint - seen) - self.explained(encoding)
        )
