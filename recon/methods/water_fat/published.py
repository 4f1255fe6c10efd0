"""Water and fat as the paper models them, for the reference solver: each with a phase of its own, and no decay."""

import numpy as np

from recon.encodings.base import Encoding
from recon.models.base import Variable
from recon.models.echoes import Echoes
from recon.models.phase import PhaseModel
from recon.models.species import SpeciesModel
from recon.options import Options

FIELD = 2  # among the phases, after water's and fat's


def model(images: np.ndarray, field: np.ndarray, decay: np.ndarray, echoes: Echoes, offsets: np.ndarray) -> PhaseModel:
    """Its initial values are those that `SpeciesModel` finds with the same arguments."""
    species = np.stack(SpeciesModel(images, field, decay, echoes, offsets).separate(images))
    phases = np.concatenate([np.angle(species), field[None]])
    matrix = np.array([[[1, 0, time], [0, 1, time]] for time in echoes.times])
    weights = np.stack([np.ones(len(matrix)), echoes.fat], axis=1)
    return PhaseModel(abs(species), phases, matrix, [], weights=weights, offsets=offsets)


def regularisers(model: PhaseModel, encoding: Encoding, options: Options) -> dict[str, Variable]:
    from recon.reference import published_regularisers  # SciPy is slow to import

    variables = published_regularisers(encoding, options, model.magnitudes, model.phases[:FIELD])
    return variables | {"field": Variable(model.phases[FIELD], variables["phase"].prior, variables["phase"].threshold)}
