"""Phase-regularised MRI reconstruction on arrays. The names here are the public ones."""

from recon.api import espirit, flow, make_encoding, partial_fourier, water_fat
from recon.errors import InputError
from recon.methods.field_map.method import field_map
from recon.methods.flow.figures import flow_figures
from recon.models.base import Model, Variable
from recon.models.phase import PhaseModel
from recon.options import Options
from recon.priors import Prior
from recon.priors.divergence_free import DivergenceFreePrior
from recon.priors.temporal import TemporalPrior
from recon.priors.wavelet import WaveletPrior
from recon.solver import solve

__all__ = [
    "DivergenceFreePrior",
    "InputError",
    "Model",
    "Options",
    "PhaseModel",
    "Prior",
    "TemporalPrior",
    "Variable",
    "WaveletPrior",
    "espirit",
    "field_map",
    "flow",
    "flow_figures",
    "make_encoding",
    "partial_fourier",
    "solve",
    "water_fat",
]
