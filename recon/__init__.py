"""Phase-regularised MRI reconstruction on arrays. The names here are the public ones."""

from recon.api import espirit, field_map, flow, make_encoding, partial_fourier, run_method, water_fat
from recon.errors import InputError
from recon.findings import Finding, doubt
from recon.methods.base import Method
from recon.methods.flow.figures import FlowFigures, flow_figures
from recon.models.base import Model, Variable
from recon.models.phase import PhaseModel
from recon.options import Options
from recon.priors import Prior
from recon.priors.divergence_free import DivergenceFreePrior
from recon.priors.temporal import TemporalPrior
from recon.priors.wavelet import WaveletPrior
from recon.protocol import Protocol
from recon.result import Result
from recon.solver import Solution, solve

__all__ = [
    "DivergenceFreePrior",
    "Finding",
    "FlowFigures",
    "InputError",
    "Method",
    "Model",
    "Options",
    "PhaseModel",
    "Prior",
    "Protocol",
    "Result",
    "Solution",
    "TemporalPrior",
    "Variable",
    "WaveletPrior",
    "doubt",
    "espirit",
    "field_map",
    "flow",
    "flow_figures",
    "make_encoding",
    "partial_fourier",
    "run_method",
    "solve",
    "water_fat",
]
