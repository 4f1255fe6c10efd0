"""Phase-regularised MRI reconstruction. Research software, not a medical device. The names here are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gadgets.own_recon import import_our_own_recon
from gadgets.version import VERSION as __version__

if TYPE_CHECKING:
    from gadgets.applications.base import Application, Scan
    from gadgets.mrd.provenance import Provenance
    from gadgets.mrd.roles import Role
    from phasecycle.export.images import Images, load
    from phasecycle.export.results import save
    from phasecycle.scans.api import read, reconstruct
    from phasecycle.scans.raw_scan import RawScan
    from phasecycle.study.api import batch, measure, methods
    from phasecycle.study.ledger import ScanStatus
    from phasecycle.study.rows import Row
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
    from recon.priors.low_rank import LowRankPrior
    from recon.priors.temporal import TemporalPrior
    from recon.priors.wavelet import WaveletPrior
    from recon.protocol import Protocol
    from recon.result import Result
    from recon.solver import Solution, solve

__all__ = [
    "Application",
    "DivergenceFreePrior",
    "Finding",
    "FlowFigures",
    "Images",
    "InputError",
    "LowRankPrior",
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
_MODULE_OF = {
    "Application": "gadgets.applications.base",
    "Scan": "gadgets.applications.base",
    "Provenance": "gadgets.mrd.provenance",
    "Role": "gadgets.mrd.roles",
    "RawScan": "phasecycle.scans.raw_scan",
    "ScanStatus": "phasecycle.study.ledger",
    "Row": "phasecycle.study.rows",
    "read": "phasecycle.scans.api",
    "reconstruct": "phasecycle.scans.api",
    "Images": "phasecycle.export.images",
    "load": "phasecycle.export.images",
    "save": "phasecycle.export.results",
    "batch": "phasecycle.study.api",
    "measure": "phasecycle.study.api",
    "methods": "phasecycle.study.api",
}

import_our_own_recon()


def __getattr__(name: str) -> Any:
    """Each name is imported on first use, so that `--help` and the server's port do not wait for the solver."""
    if name not in __all__:
        raise AttributeError(f"module 'phasecycle' has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF.get(name, "recon")), name)
