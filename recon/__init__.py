"""Phase-regularised MRI reconstruction on arrays. Its public names are imported on first use."""

from importlib import import_module
from typing import Any

MODULE_OF = {
    "espirit": "recon.api",
    "field_map": "recon.api",
    "flow": "recon.api",
    "make_encoding": "recon.api",
    "partial_fourier": "recon.api",
    "run_method": "recon.api",
    "water_fat": "recon.api",
    "InputError": "recon.errors",
    "Finding": "recon.findings",
    "doubt": "recon.findings",
    "Method": "recon.methods.base",
    "FlowFigures": "recon.methods.flow.figures",
    "flow_figures": "recon.methods.flow.figures",
    "Model": "recon.models.base",
    "Variable": "recon.models.base",
    "PhaseModel": "recon.models.phase",
    "Options": "recon.options",
    "Prior": "recon.priors",
    "DivergenceFreePrior": "recon.priors.divergence_free",
    "LowRankPrior": "recon.priors.low_rank",
    "TemporalPrior": "recon.priors.temporal",
    "WaveletPrior": "recon.priors.wavelet",
    "Protocol": "recon.protocol",
    "Result": "recon.result",
    "Solution": "recon.solver",
    "solve": "recon.solver",
}
__all__ = sorted(MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in MODULE_OF:
        raise AttributeError(f"module 'recon' has no attribute {name!r}")
    return getattr(import_module(MODULE_OF[name]), name)
