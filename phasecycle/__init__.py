"""Phase-regularised MRI reconstruction. Research software, not a medical device. The names here are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gadgets.applications.base import Application, Scan
from gadgets.mrd.provenance import Provenance
from gadgets.mrd.roles import Role
from gadgets.version import VERSION as __version__
from recon import (
    DivergenceFreePrior,
    Finding,
    FlowFigures,
    InputError,
    Method,
    Model,
    Options,
    PhaseModel,
    Prior,
    Protocol,
    Result,
    Solution,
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
    from gadgets.runner.raw_scan import RawScan
    from gadgets.study.ledger import ScanStatus
    from gadgets.study.rows import Row
    from phasecycle.files import read, reconstruct
    from phasecycle.images import Images, load
    from phasecycle.results import save
    from phasecycle.study import batch, measure, methods

__all__ = [
    "Application",
    "DivergenceFreePrior",
    "Finding",
    "FlowFigures",
    "Images",
    "InputError",
    "Method",
    "Model",
    "Options",
    "PhaseModel",
    "Prior",
    "Protocol",
    "Provenance",
    "RawScan",
    "Result",
    "Role",
    "Row",
    "Scan",
    "ScanStatus",
    "Solution",
    "TemporalPrior",
    "Variable",
    "WaveletPrior",
    "__version__",
    "batch",
    "doubt",
    "espirit",
    "field_map",
    "flow",
    "flow_figures",
    "load",
    "make_encoding",
    "measure",
    "methods",
    "partial_fourier",
    "read",
    "reconstruct",
    "run_method",
    "save",
    "solve",
    "water_fat",
]
_MODULES = {
    "RawScan": "files",
    "read": "files",
    "reconstruct": "files",
    "Images": "images",
    "load": "images",
    "save": "results",
    **dict.fromkeys(["batch", "measure", "methods", "Row", "ScanStatus"], "study"),
}


def __getattr__(name: str) -> Any:
    """The names for files load the installed applications, which import this package in turn."""
    if name not in _MODULES:
        raise AttributeError(f"module 'phasecycle' has no attribute {name!r}")
    return getattr(import_module(f"phasecycle.{_MODULES[name]}"), name)
