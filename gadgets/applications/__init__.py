"""Which reconstruction a scan gets."""
