"""The array-level code of each application."""
