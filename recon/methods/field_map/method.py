"""The field and R2* of tissue without fat, jointly from multi-echo k-space."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from recon.backends import Array, Maps
from recon.checks import QUIETEST_NOISE
from recon.encodings.base import Encoding
from recon.errors import ImplausibleError, InputError
from recon.methods.echoes import AMOUNT_WEIGHT, EchoMethod, EchoStart, InitialMaps
from recon.methods.field_map.initial import field_and_decay, odd_even_phases
from recon.methods.field_map.maps import FittedEchoes, physical_maps
from recon.models.base import Variable
from recon.models.echoes import Echoes, EchoOptions
from recon.models.species import DECAY, FIELD, PHASE, WATER
from recon.off_resonance.evolution import Evolution
from recon.problem import Problem

ECHO_SPACING_MS = 0.02, 200  # outside this, the times are in the wrong unit


def plan_water_echoes(te_ms: Sequence[float], options: EchoOptions) -> Echoes:
    steps = np.diff(te_ms)
    if len(te_ms) < 2 or not (te_ms[0] > 0 and ECHO_SPACING_MS[0] <= steps.min() <= steps.max() <= ECHO_SPACING_MS[1]):
        listed = ", ".join(f"{te:g}" for te in te_ms[:12])
        raise ImplausibleError(f"The echo times {listed} ms are implausible", remedy="set te_ms to rising times, in ms")
    if options.solver == "reference":
        raise InputError("The reference solver has no model for field maps; set solver=fast.")
    # Decay is fitted even where it is not reported, since each echo has a magnitude of its own.
    return Echoes.without_fat(np.asarray(te_ms, float), decays=True, sign=options.precession or 1)


class FieldMap(EchoMethod[FittedEchoes]):
    """Minimises 1/2 |y - A x|^2 plus wavelet priors on m, p, f and R, where x(t) = m exp(i p + (2 pi i f - R) t)."""

    initial_iterations = 30  # leftover aliases would outshine the late echoes of fast decay, and mislead its field

    @cached_property
    def echoes(self) -> Echoes:
        return plan_water_echoes(self.protocol.te_ms, self.options)

    @property
    def summary(self) -> str:
        times = ", ".join(f"{te:.4g}" for te in self.protocol.te_ms)
        return f"TE {times} ms, precession {self.options.precession or 1:+d}, no fat"

    def initial_maps(self, images: Array, problem: Problem) -> InitialMaps:
        xp = problem.home.xp
        offsets = odd_even_phases(images[:, 0, 0], self.echoes, self.protocol)
        maps = xp.empty((2, *images.shape[1:]), "f4")
        for map_set, frame in np.ndindex(*images.shape[1:3]):
            maps[:, map_set, frame] = field_and_decay(images[:, map_set, frame] * xp.exp(-1j * offsets), self.echoes)
        return InitialMaps(Evolution(maps[0], maps[1], offsets), 0.0)

    def regularisers(self, model: Any, encoding: Encoding) -> dict[str, Variable]:
        size = self.options.magnitude_weight
        phase = self.options.phase_weight
        spread = self.echoes.spread
        unknowns = model.unknowns
        variable = self.wavelet_variable
        return {
            "magnitude": variable(unknowns[WATER], encoding, AMOUNT_WEIGHT * size, seed=WATER),
            "phase": variable(unknowns[PHASE], encoding, phase, seed=PHASE, cyclic=True),
            "field": variable(unknowns[FIELD], encoding, phase / spread, seed=FIELD, cyclic=bool(self.echoes.period)),
            "r2star": variable(unknowns[DECAY], encoding, size / spread, seed=DECAY),
        }

    def estimates(self, model: Any, images: Array, encoding: Encoding, start: EchoStart) -> FittedEchoes:
        images = self.refit(model, images, encoding, start)
        return FittedEchoes(images * encoding.set_gains, model.unknowns[FIELD], model.unknowns[DECAY])

    def maps(self, estimates: FittedEchoes, problem: Problem) -> Maps:
        with_r2star = self.options.wants_r2star(len(self.echoes.times))
        return physical_maps(estimates, self.echoes, max(problem.noise, QUIETEST_NOISE), problem.scale, with_r2star)
