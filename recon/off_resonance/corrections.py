"""The corrections of lines and of shots, as the multi-echo driver uses them on each slab."""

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
from recon.off_resonance.time_segmentation import Fitted, Segments, TimedFit
from recon.smoothness.unwrapping import wrap

TRIAL_STEPS, FINAL_STEPS = 3, 3  # of conjugate gradients; the second run starts where the first ended


class Corrected(NamedTuple):
    encoding: Encoding
    images: Array  # to start from
    start: Evolution
    finish: Callable[[Array, Array], Array] = lambda images, maps: images  # given the solved images, field and decay


@dataclass
class LineTiming:
    echoes: Echoes
    spans: np.ndarray
    terms: int

    def correct(self, encoding: Encoding, rough: Array, start: Evolution) -> Corrected:
        def finish(images: Array, maps: Array) -> Array:
            """The rough images held aliases, so the correction is made anew."""
            solved = start.field + wrap(maps[0] - start.field) if self.echoes.period else maps[0]
            images = images + shift
            better = Evolution(solved, maps[1], start.offsets).smoothed(images, self.echoes, encoding.image_axes)
            return instant_images(images, better, self.echoes, self.spans, self.terms)

        smooth = start.smoothed(rough, self.echoes, encoding.image_axes)
        if np.ptp(self.spans):  # the solver would not find back from the maps that bipolar echoes leave at edges
            start = smooth
        images = instant_images(rough, smooth, self.echoes, self.spans, self.terms)
        shift = rough - images
        adjoint = encoding.adjoint - encoding.normal(shift)
        corrected = encoding.with_samples(adjoint, -encoding.products(shift, encoding.adjoint + adjoint))
        return Corrected(corrected, images, start, finish)


@dataclass
class ShotTiming:
    echoes: Echoes
    segments: Segments
    _latest: tuple[Any, list[Encoding]] = field(default=(None, []), repr=False)

    def parts_of(self, encoding: Encoding) -> list[Encoding]:
        """A volume that is solved whole is gridded only once."""
        assert encoding.split_in_time
        source, parts = self._latest
        if source is not encoding.split_in_time:
            parts = encoding.split_in_time(self.segments.shares)
            self._latest = encoding.split_in_time, parts
        return parts if parts[0].backend is encoding.backend else [part.to(encoding.backend) for part in parts]

    def _fit(self, parts: list[Encoding], segments: Segments, rough: Array, start: Evolution, steps: int) -> Fitted:
        smooth = start.smoothed(rough, self.echoes, parts[0].image_axes)
        model = SpeciesModel(rough, smooth.field, smooth.decay, self.echoes, smooth.offsets)
        amounts = model.backend.xp.stack(model.separate(rough)[: 1 + bool(self.echoes.peaks)])
        return TimedFit(parts, segments, smooth, self.echoes).solve(amounts, steps)

    def correct(self, encoding: Encoding, rough: Array, start: Evolution) -> Corrected:
        fitted = self._fit(self.parts_of(encoding), self.segments, rough, start, FINAL_STEPS)
        return Corrected(fitted.corrected(encoding), fitted.instant, start)

    def trial(self, encoding: Encoding, rough: Array, maps: Array, offsets: Array) -> tuple[Array, Array]:
        """Sharper images for a better field, and what the timed and the instant model leave of each echo's samples."""
        assert encoding.kernel is not None
        start, each = Evolution(maps[0], maps[1], offsets), [slice(e, e + 1) for e in range(len(rough))]
        plain = [
            replace(encoding, mask=encoding.mask[e], kernel=encoding.kernel[e], adjoint=encoding.adjoint[e])
            for e in each
        ]
        instant = self._fit(plain, self.segments._replace(lags=np.zeros(1)), rough, start, TRIAL_STEPS)
        timed = self._fit(self.parts_of(encoding), self.segments, rough, start, TRIAL_STEPS)
        left = [encoding.sample_sums[0] - one.explained(encoding) + one.blur(encoding) for one in (timed, instant)]
        images, corrected = timed.instant.copy(), timed.corrected(encoding)
        for _ in range(2):  # what the field that was assumed leaves unexplained
            corrected.descend(images)
        return images, encoding.backend.xp.stack(left)[..., None]


Timing = LineTiming | ShotTiming
