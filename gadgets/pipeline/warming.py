"""Load what a large scan's solve will need, while its readouts are still being read."""

from importlib import import_module

from gadgets.mrd.header import Header
from recon.backends import get_backend

WORTH_WARMING = 32 << 20  # bytes of readouts; a smaller scan is read before the kernels could load


def warm_for(header: Header, is_cartesian: bool) -> None:
    get_backend("cpu")
    for name in () if is_cartesian else ("scipy.linalg", "finufft"):
        import_module(name)
    from recon.comparison import load_kernels

    load_kernels(has_echoes=header.count("contrast") > 1)
