"""Voxel models that several applications use: how their unknowns make complex images."""
