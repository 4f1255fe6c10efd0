"""Voxel models that several methods use: how their unknowns make complex images."""
