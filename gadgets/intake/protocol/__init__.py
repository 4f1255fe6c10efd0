"""What the header declares: the grids, the vendor, and sequences that cannot be reconstructed."""
