"""B0 and R2* maps of tissue without fat."""
