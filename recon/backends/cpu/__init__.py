"""The CPU back end, on Numba."""

from recon.backends.cpu.portable import choose_processor

choose_processor()  # before Numba is imported
