"""Priors. Each is called as prior(threshold, values), like a SigPy Prox."""

from collections.abc import Callable

from recon.backends import Array

Prior = Callable[[float, Array], Array]  # prior(threshold, values); it may work in place
