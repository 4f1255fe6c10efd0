"""What runs while a scanner sends.

Each installed application's name here, and `auto`, is a target for Gadgetron's <execute> element. Nothing is imported
until it is used, so that the command line starts quickly and a gadget can report a broken installation.
"""

from functools import partial
from importlib import import_module
from typing import Any

from gadgets.version import VERSION as __version__

# Each names a module of gadgets.applications. `auto` tries them in this order.
BUILT_IN = ("flow", "field_map", "water_fat", "partial_fourier")
PLAIN_IMAGES = "partial_fourier"  # the one that takes any scan, and gives an image of each echo or set
ENTRY_POINTS = "phasecycle.applications"

__all__ = ["__version__", "auto", *BUILT_IN]


def __getattr__(name: str) -> Any:
    if name == "auto" or name in BUILT_IN or _is_installed(name):
        return partial(import_module("gadgets.online.startup").start, application=name)
    raise AttributeError(f"module 'gadgets' has no attribute {name!r}")


def _is_installed(name: str) -> bool:
    from importlib.metadata import entry_points

    return not name.startswith("_") and name in entry_points(group=ENTRY_POINTS).names
