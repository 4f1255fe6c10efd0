"""Priors. Each is called as prior(threshold, values), like a SigPy Prox."""

from collections.abc import Callable

from recon.backends import Array

Prior = Callable[[float, Array], Array]
"""prior(threshold, values) returns the real `values` after shrinkage, in their shape. It may work in place.

The threshold is in the unit of the values, where bright tissue is near 1. A SigPy `Prox` fits.
"""
