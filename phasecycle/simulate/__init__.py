"""Simulated scans with known answers."""
