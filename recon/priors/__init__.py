"""Priors. Each is called as prior(threshold, values), like a SigPy Prox."""
