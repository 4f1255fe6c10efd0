"""Whether a correction of the echoes' phases holds on the measured samples.

The images of a sparse scan are largely the prior's work. It takes out misfit that a full scan would show, and so
flatters any correction of what is left.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from recon.backends import Array, to_host
from recon.checks import UNEXPLAINED, measure_fit
from recon.encodings.base import Encoding
from recon.evidence import earns_its_place
from recon.models.base import last_damping
from recon.models.echoes import Echoes
from recon.models.species import SpeciesModel
from recon.off_resonance.evolution import Evolution
from recon.problem import Problem
from recon.solver import effective_noise

FEWEST_ECHOES = 5  # with fewer, the model takes up most of a true error, and the samples would not show it
MODEL_VALUES = 5  # real ones in a voxel: water, fat, their phase, the field and the decay
STEPS = 4  # of Gauss-Newton, in which the field takes up what it can of an error that is left in


class _Trial(NamedTuple):
    images: Array
    evolution: Evolution


def holds_on_samples(problem: Problem, images: Array, evolution: Evolution, echoes: Echoes) -> bool:
    """Whether the model fits them clearly better with the offsets of the `evolution` than without."""
    misfits = []
    for offsets in (0 * evolution.offsets, evolution.offsets):
        fit = problem.solve(partial(_fit, echoes), _Trial(images, evolution._replace(offsets=offsets)))
        misfits.append(max(float(to_host(fit)[UNEXPLAINED].sum()), 1e-20))
    # An error lies in the centre of k-space, which is all there. The misfit that it competes with mostly is not.
    reach = math.sqrt(problem.kspaces[0].acceleration) / (2 * len(images) - MODEL_VALUES)
    return earns_its_place(np.log([misfits[0] / misfits[1]]), reach)


def _fit(echoes: Echoes, encoding: Encoding, trial: _Trial) -> Array:
    field, decay, offsets = trial.evolution
    model = SpeciesModel(trial.images, field, decay, echoes, offsets)
    model.damp(last_damping(effective_noise(encoding)))
    for _ in range(STEPS):
        model.follow(trial.images)
    modelled = encoding.backend.xp.empty(trial.images.shape, "c8")
    model.render(modelled)
    return measure_fit(encoding, modelled)
