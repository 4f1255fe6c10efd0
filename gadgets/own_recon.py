"""Make the name `recon` mean phasecycle's package. Only the standard library is safe to import here."""

import importlib.util
import sys
from pathlib import Path


def import_our_own_recon() -> None:
    """A script's folder comes first on Python's path, as does a gadget's working folder. Many hold a recon.py."""
    ours = Path(__file__).resolve().parents[1] / "recon" / "__init__.py"
    if "recon" not in sys.modules:
        spec = importlib.util.spec_from_file_location("recon", ours)
        assert spec and spec.loader
        sys.modules["recon"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["recon"])
    elif Path(found := sys.modules["recon"].__file__ or "").resolve() != ours:
        raise ImportError(f"{found} was imported as `recon`, which is a part of phasecycle; rename that module.")
