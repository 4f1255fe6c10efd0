"""The Cartesian and the non-Cartesian correction, as the multi-echo methods apply them to each slab."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from recon.backends import Array
from recon.encodings.base import Encoding
from recon.models.echoes import Echoes
from recon.models.species import SpeciesModel
from recon.off_resonance.cartesian import instant_images
from recon.off_resonance.evolution import Evolution
from recon.off_resonance.time_segmentation import Fitted, TimedFit, TimeSegmentation
from recon.smoothness.unwrapping import wrap

# Of conjugate gradients; the second run starts where the first ended.
TRIAL_STEPS = 3
FINAL_STEPS = 3


Finish = Callable[[Array, Array], Array]  # gives the final images from the solved images, field and decay


def unchanged(images: Array, _: Array) -> Array:
    return images


class Untimed(NamedTuple):
    images: Array
    evolution: Evolution


class Trial(NamedTuple):
    images: Array  # sharper ones, for a better field
    unexplained: Array  # what the timed and the instant model leave of each echo's samples


class Corrected(NamedTuple):
    encoding: Encoding
    images: Array  # to start from
    start: Evolution
    finish: Finish = unchanged


@dataclass
class CartesianCorrection:
    echoes: Echoes
    spans: np.ndarray
    terms: int

    @property
    def is_bipolar(self) -> bool:
        return bool(np.ptp(self.spans))

    def aligned(self, images: Array, maps: Evolution, axes: tuple[int, ...]) -> Array:
        """These echo images as instant readouts would show them. The maps are smoothed along `axes` first."""
        return instant_images(images, maps.smoothed(images, self.echoes, axes), self.echoes, self.spans, self.terms)

    def correct(self, encoding: Encoding, initial: Array, start: Evolution) -> Corrected:
        def finish(images: Array, maps: Array) -> Array:
            """The initial images held aliases, so the correction is made anew."""
            solved = start.field + wrap(maps[0] - start.field) if self.echoes.period else maps[0]
            return self.aligned(images + shift, Evolution(solved, maps[1], start.offsets), encoding.image_axes)

        smooth = start.smoothed(initial, self.echoes, encoding.image_axes)
        if self.is_bipolar:  # the solver would not find back from the maps that bipolar echoes leave at edges
            start = smooth
        images = instant_images(initial, smooth, self.echoes, self.spans, self.terms)
        shift = initial - images
        adjoint = encoding.adjoint - encoding.normal(shift)
        corrected = encoding.with_samples(adjoint, -encoding.products(shift, encoding.adjoint + adjoint))
        return Corrected(corrected, images, start, finish)


@dataclass
class NonCartesianCorrection:
    echoes: Echoes
    segmentation: TimeSegmentation
    _latest: tuple[Any, list[Encoding]] = field(default=(None, []), repr=False)

    def parts_of(self, encoding: Encoding) -> list[Encoding]:
        """A volume that is solved whole is gridded only once."""
        assert encoding.split_in_time
        source, parts = self._latest
        if source is not encoding.split_in_time:
            parts = encoding.split_in_time(self.segmentation.shares)
            self._latest = encoding.split_in_time, parts
        return parts if parts[0].backend is encoding.backend else [part.to(encoding.backend) for part in parts]

    def _fit(
        self, parts: list[Encoding], segmentation: TimeSegmentation, initial: Array, start: Evolution, steps: int
    ) -> Fitted:
        smooth = start.smoothed(initial, self.echoes, parts[0].image_axes)
        model = SpeciesModel(initial, smooth.field, smooth.decay, self.echoes, smooth.offsets)
        amounts = model.backend.xp.stack(model.separate(initial)[: 1 + bool(self.echoes.peaks)])
        return TimedFit(parts, segmentation, smooth, self.echoes).solve(amounts, steps)

    def correct(self, encoding: Encoding, initial: Array, start: Evolution) -> Corrected:
        fitted = self._fit(self.parts_of(encoding), self.segmentation, initial, start, FINAL_STEPS)
        return Corrected(fitted.corrected(encoding), fitted.instant, start)

    def trial(self, encoding: Encoding, given: Untimed) -> Trial:
        assert encoding.kernel is not None
        initial, start = given
        each = [slice(e, e + 1) for e in range(len(initial))]
        plain = [
            replace(encoding, mask=encoding.mask[e], kernel=encoding.kernel[e], adjoint=encoding.adjoint[e])
            for e in each
        ]
        instant = self._fit(plain, self.segmentation._replace(times_from_echo=np.zeros(1)), initial, start, TRIAL_STEPS)
        timed = self._fit(self.parts_of(encoding), self.segmentation, initial, start, TRIAL_STEPS)
        left = [encoding.sample_sums[0] - one.explained(encoding) + one.blur(encoding) for one in (timed, instant)]
        images = timed.instant.copy()
        corrected = timed.corrected(encoding)
        for _ in range(2):  # what the field that was assumed leaves unexplained
            corrected.descend(images)
        return Trial(images, encoding.backend.xp.stack(left)[..., None])


ReadoutCorrection = CartesianCorrection | NonCartesianCorrection
