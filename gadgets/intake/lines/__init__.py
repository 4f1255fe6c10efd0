"""Cartesian readouts."""
