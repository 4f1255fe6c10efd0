"""Phase-regularised MRI reconstruction. Research software, not a medical device. The names here are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gadgets.applications.base import Application, Scan
from gadgets.mrd.roles import Role
from gadgets.version import VERSION as __version__
from recon import (
    DivergenceFreePrior,
    Finding,
    InputError,
    Method,
    Model,
    Options,
    PhaseModel,
    Prior,
    Protocol,
    Result,
    TemporalPrior,
    Variable,
    WaveletPrior,
    doubt,
    espirit,
    field_map,
    flow,
    flow_figures,
    make_encoding,
    partial_fourier,
    run_method,
    solve,
    water_fat,
)

if TYPE_CHECKING:
    from phasecycle.images import Images, load, reconstruct
    from phasecycle.results import save

__all__ = [
    "Application",
    "DivergenceFreePrior",
    "Finding",
    "Images",
    "InputError",
    "Method",
    "Model",
    "Options",
    "PhaseModel",
    "Prior",
    "Protocol",
    "Result",
    "Role",
    "Scan",
    "TemporalPrior",
    "Variable",
    "WaveletPrior",
    "__version__",
    "doubt",
    "espirit",
    "field_map",
    "flow",
    "flow_figures",
    "load",
    "make_encoding",
    "partial_fourier",
    "reconstruct",
    "run_method",
    "save",
    "solve",
    "water_fat",
]


def __getattr__(name: str) -> Any:
    """The names for files load the installed applications, which import this package in turn."""
    if name not in __all__:
        raise AttributeError(f"module 'phasecycle' has no attribute {name!r}")
    return getattr(import_module("phasecycle.results" if name == "save" else "phasecycle.images"), name)
