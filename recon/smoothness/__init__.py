"""Smooth choices on a grid or a graph, and phase unwrapping."""
