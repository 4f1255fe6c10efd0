"""From readouts to k-space."""
