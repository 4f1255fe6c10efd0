"""Spokes, spirals and other trajectories: their k-space, its corrections and its data term."""
