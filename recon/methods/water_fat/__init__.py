"""Water/fat physics: the fat spectrum, the field map and bipolar readouts."""
