"""Radial and spiral readouts."""
