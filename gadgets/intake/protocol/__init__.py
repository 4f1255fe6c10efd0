"""What the header claims: the grids, the vendor, and sequences that cannot be reconstructed."""
