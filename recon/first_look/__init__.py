"""Images without a model: those that a solve starts from, and that the coils are calibrated on again."""
