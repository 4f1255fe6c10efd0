"""Noise, coil compression and sensitivity maps."""
