"""Samples on the grid: their k-space, their calibration region and their data term."""
